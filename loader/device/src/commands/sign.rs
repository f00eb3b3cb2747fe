use std::path::PathBuf;

use anyhow::Result;
use host_support::files;
use serde_json::Value;

use crate::release::Release;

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
            self.release.sign_slot(out).and_then(|()| self.release.sign_recovery(out))
        })?;
        note!("wrote {}: rollback index {}", self.output.display(), self.release.rollback_index);
        facts["output"] = self.output.display().to_string().into();
        Ok(())
    }
}
