use std::path::PathBuf;

use anyhow::{Context, Result};
use dtbo_apply::{Node, Tree};
use file_formats::tree;
use files::Access;
use serde_json::Value;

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
        files::keep(self.overlays.iter().map(PathBuf::as_path), &self.output)?;
        let (base, _) = tree::read(&self.base)?;
        let merged = apply_all(base, &self.overlays)?.to_bytes().context("the merged tree")?;
        let summary = format!("{} bytes", merged.len());
        super::deliver(&self.output, &merged, Access::Public, &summary, facts)
    }
}

/// An overlay that merges into the root whatever `fill` writes.
pub fn for_root(fill: impl FnOnce(&mut Node)) -> Result<Vec<u8>> {
    let mut overlay = Tree::new();
    let fragment = overlay.root_mut().ensure_child("fragment@0").set_str("target-path", "/");
    fill(fragment.ensure_child("__overlay__"));
    Ok(overlay.to_bytes()?)
}

pub fn apply_all(base: Tree, overlays: &[PathBuf]) -> Result<Tree> {
    overlays.iter().try_fold(base, |tree, path| {
        tree.with_overlay(tree::read_overlay(path)?.0)
            .with_context(|| format!("overlay {}", path.display()))
    })
}
