//! `overlay`, which applies overlays to a device tree.

use std::path::PathBuf;

use anyhow::{Context, Result};
use file_formats::tree;
use files::Access;
use serde_json::Value;

use crate::overlays::apply_all;

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  pvmfw-tool overlay base.dtb first.dtbo second.dtbo -o merged.dtb"
)]
pub struct Overlay {
    /// The tree, as source or compiled. For overlays that use labels, compile it with `dtc -@`
    base: PathBuf,
    /// The overlays, in order
    #[arg(required = true, value_name = "OVERLAY")]
    overlays: Vec<PathBuf>,
    /// Where to write the result
    #[arg(short, long, value_name = "F")]
    output: PathBuf,
}

impl Overlay {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        files::protect_inputs(self.overlays.iter().map(PathBuf::as_path), &self.output)?;
        // A plain tree may be changed in place, but one of several may not replace them all.
        if !tree::is_whole_file(&self.base) {
            files::protect_inputs([&*self.base], &self.output)?;
        }
        let (base, _) = tree::read_base(&self.base)?;
        let merged = apply_all(base, Some(&self.base), &self.overlays)?;
        let merged = merged.to_bytes().context("the merged tree")?;
        let summary = format!("{} bytes", merged.len());
        super::deliver(&self.output, &merged, Access::Public, &summary, facts)
    }
}
