//! `sign`: writes the signed image of each partition to a folder.

use std::path::PathBuf;

use anyhow::Result;
use loader_core::board::Lifecycle;
use serde_json::Value;

use crate::release::{Release, trees};

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  pvmfw-device sign --keys phone/keys --images phone/images -o signed"
)]
pub struct Sign {
    #[command(flatten)]
    release: Release,
    /// The folder to make
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,
}

impl Sign {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        files::write_folder(&self.output, |out| {
            self.release.sign_slot(out)?;
            self.release.sign_recovery(out)?;
            match self.release.state.0 {
                Lifecycle::Mfg | Lifecycle::Rma => trees::write(out),
                _ => Ok(()),
            }
        })?;
        note!("wrote {}: rollback index {}", self.output.display(), self.release.rollback_index);
        facts["output"] = self.output.display().to_string().into();
        Ok(())
    }
}
