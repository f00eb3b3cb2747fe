//! `bring-up`: writes the files that put pvmfw on a board of one's own.

use std::path::PathBuf;

use anyhow::Result;
use files::Access;
use serde_json::Value;

use crate::built;

const FILES: [(&str, &[u8]); 3] = [
    ("BOOTAA64.EFI", built!("bootaa64.efi")),
    ("libpvmfw_step.a", built!("libpvmfw_step_c.a")),
    ("pvmfw_step.h", include_bytes!("../../../step_c/pvmfw_step.h")),
];

#[derive(clap::Args)]
#[command(after_help = "Example:\n  pvmfw-device bring-up -o board")]
pub struct BringUp {
    /// The folder to make
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,
}

impl BringUp {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        files::write_folder(&self.output, |out| {
            FILES.iter().try_for_each(|it| files::write(&out.join(it.0), it.1, Access::Public))
        })?;
        note!("wrote {}: {}", self.output.display(), FILES.map(|it| it.0).join(", "));
        facts["output"] = self.output.display().to_string().into();
        Ok(())
    }
}
