//! Applies the user's overlays to a tree, and says what to do about a label that is missing.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use dtbo_apply::{Node, OverlayError, Tree};
use file_formats::tree::{is_overlay, read_overlay};

/// More labels than this are counted, not listed.
const MAX_LISTED: usize = 8;

/// What is remembered of the base or of an overlay, for advice.
struct Layer<'a> {
    /// A tree that a VMM wrote has no file.
    file: Option<&'a Path>,
    labels: Vec<String>,
    is_overlay: bool,
}

/// Applies the overlays in these files to `base`, in order. `file` is where `base` came from.
pub fn apply_all(base: Tree, file: Option<&Path>, paths: &[PathBuf]) -> Result<Tree> {
    let overlays = paths.iter().map(|path| Ok((path, read_overlay(path)?.0)));
    let overlays = overlays.collect::<Result<Vec<_>>>()?;
    let mut layers = vec![Layer::of(&base, file)];
    layers.extend(overlays.iter().map(|(path, overlay)| Layer::of(overlay, Some(path))));

    overlays.into_iter().zip(1..).try_fold(base, |tree, ((path, overlay), number)| {
        tree.with_overlay(overlay).map_err(|error| {
            let (before, after) = (&layers[..number], &layers[number + 1..]);
            match &error {
                OverlayError::MissingLabel { label } => {
                    anyhow!("{error}; {}", advice(label, before, after))
                }
                _ => error.into(),
            }
            .context(format!("overlay {}", path.display()))
        })
    })
}

impl<'a> Layer<'a> {
    fn of(tree: &Tree, file: Option<&'a Path>) -> Self {
        let symbols = tree.root().child("__symbols__").into_iter().flat_map(Node::properties);
        let labels = symbols.map(|(label, _)| label.into()).collect();
        Self { file, labels, is_overlay: is_overlay(tree) }
    }
}

/// `before` is the base and the overlays that were applied, and `after` those that still wait.
fn advice(label: &str, before: &[Layer<'_>], after: &[Layer<'_>]) -> String {
    let has_it = |layer: &&Layer<'_>| layer.labels.iter().any(|other| other == label);
    if let Some(file) = after.iter().find(has_it).and_then(|layer| layer.file) {
        return format!("{} has that label, so give it earlier", file.display());
    }
    let base = &before[0];
    let Some(base_file) = base.file else {
        return "the VMM writes this tree, so name the node by its path, as in &{/chosen}".into();
    };
    if base.is_overlay {
        return format!("{} is itself an overlay, and the tree goes first", base_file.display());
    }
    let bare = before.iter().filter(|layer| layer.labels.is_empty()).filter_map(|layer| layer.file);
    let bare: Vec<_> = bare.map(|file| file.display().to_string()).collect();
    if !bare.is_empty() {
        return format!(
            "there are no labels in {}: if the source has this one, compile it with `dtc -@`",
            bare.join(" or ")
        );
    }
    match base.labels.len() {
        ..=MAX_LISTED => format!("{} has only {}", base_file.display(), base.labels.join(", ")),
        count => format!(
            "{} has {count} others, which `fdtget -p FILE /__symbols__` lists",
            base_file.display()
        ),
    }
}
