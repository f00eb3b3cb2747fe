//! The device tree for the device's own Linux, which is the host of the protected VMs.

use core::ops::Range;

use dtbo_apply::Tree;

use super::{Platform, machine};
use crate::images::{self, Identity, Selection};
use crate::{Cause, Error, Result};

/// The board's tree, with its overlays and with what the firmware knows of the machine. `sections`
/// are the trees of the images, each under its image's name, and the first that is not empty counts.
/// `select` chooses from the `dtbo` partition.
pub(super) fn build(
    platform: &Platform<'_>,
    sections: &[(&str, &[u8])],
    select: impl FnOnce(&Identity) -> Result<Selection>,
) -> Result<(Tree, Selection)> {
    let firmware = machine::parse(platform.tree).map_err(machine::blame_firmware)?;
    let mut board = Identity::new(firmware.root(), platform.id);
    let section = sections.iter().find(|it| !it.1.is_empty());
    let mut tree = match section {
        Some((name, trees)) => images::base_tree(trees, &board, platform.log)
            .map_err(|error| error.of(format_args!("the device tree in {name}")))?,
        None if firmware.root().child("cpus").is_some() => firmware.clone(),
        None => {
            return Err(fault!(BadImage, "neither the images nor the firmware have a device tree"));
        }
    };
    board.learn(tree.root());
    let selection = select(&board)?;
    for (index, overlay) in &selection.overlays {
        let merged = Tree::parse(overlay).map_err(Error::from).and_then(|overlay| {
            tree.with_overlay(overlay).map_err(Error::because(Cause::BadImage))
        });
        tree =
            merged.map_err(|error| error.of(format_args!("the device tree: overlay {index}")))?;
    }
    if section.is_some() {
        machine::fix_up(&mut tree, &firmware)?;
    }
    Ok((tree, selection))
}

/// Tells Linux its command line, and where its initrd lies.
pub(super) fn set_chosen(tree: &mut Tree, command_line: &str, initrd: &Range<u64>) {
    let chosen = tree.root_mut().ensure_child("chosen").set_str("bootargs", command_line);
    chosen
        .set_u64s("linux,initrd-start", &[initrd.start])
        .set_u64s("linux,initrd-end", &[initrd.end]);
}
