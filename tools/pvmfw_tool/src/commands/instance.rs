//! `instance`, which makes an empty instance disk.

use std::path::PathBuf;

use anyhow::{Context, Result};
use files::Access;
use serde_json::Value;

const EXAMPLE: &str = "Example:\n  pvmfw-tool instance new -o instance.img";

#[derive(clap::Subcommand)]
#[command(after_help = EXAMPLE)]
pub enum Instance {
    /// Make an empty instance disk. With it, a guest keeps its secrets from boot to boot
    #[command(after_help = EXAMPLE)]
    New {
        /// Where to write the disk. An existing file is never replaced
        #[arg(short, long, value_name = "F")]
        output: PathBuf,
    },
}

impl Instance {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        let Self::New { output } = self;
        let mut random = [0; 32];
        getrandom::fill(&mut random).context("the system has no entropy")?;
        let disk = instance_disk::create(&random);
        super::deliver(output, &disk, Access::NewSecret, "attach it with `run --disk`", facts)
    }
}
