use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::files::{self, Access};

#[derive(clap::Subcommand)]
pub enum Instance {
    /// Make an empty instance disk. With it, a guest keeps its secrets from boot to boot
    #[command(after_help = "Example:\n  pvmfw-tool instance new -o instance.img")]
    New {
        /// Where to write it. An existing file is never replaced
        #[arg(short, long, value_name = "F")]
        output: PathBuf,
    },
}

impl Instance {
    pub fn run(&self) -> Result<()> {
        let Self::New { output } = self;
        let mut random = [0; 32];
        getrandom::fill(&mut random).context("the system has no entropy")?;
        files::write(output, &instance_disk::create(&random), Access::NewSecret)?;
        note!("wrote {}: attach it with `run --disk`", output.display());
        Ok(())
    }
}
