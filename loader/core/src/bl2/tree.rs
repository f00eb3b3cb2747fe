//! The device tree for the device's own Linux, which is the host of the protected VMs.

use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

use dtbo_apply::{Node, Tree, as_u32};

use crate::{Cause, Error, Result};

const COMPATIBLE: &str = "linux,pkvm-guest-firmware-memory";
const MAX_SIZE: usize = 2 << 20;

/// Applies the `overlays` to `base`, and adds the command line, the initrd and pvmfw's region.
pub(super) fn build(
    base: Option<&[u8]>,
    overlays: &[(u64, Vec<u8>)],
    command_line: &str,
    initrd: &Range<u64>,
    pvmfw: &Range<u64>,
) -> Result<Vec<u8>> {
    let base =
        base.ok_or_else(|| fault!(BadImage, "neither the images nor the firmware have one"))?;
    let mut tree = Tree::parse(base).map_err(Error::because(Cause::BadImage))?;
    for (index, overlay) in overlays {
        let overlay = Tree::parse(overlay).map_err(Error::because(Cause::BadImage));
        let merged = overlay.and_then(|overlay| {
            tree.with_overlay(overlay).map_err(Error::because(Cause::BadImage))
        });
        tree = merged.map_err(|error| error.of(format_args!("overlay {index}")))?;
    }
    let chosen = tree.root_mut().ensure_child("chosen").set_str("bootargs", command_line);
    chosen
        .set_u64s("linux,initrd-start", &[initrd.start])
        .set_u64s("linux,initrd-end", &[initrd.end]);
    if !pvmfw.is_empty() {
        reserve(tree.root_mut(), pvmfw)?;
    }
    let bytes = tree.to_bytes().map_err(Error::because(Cause::BadImage))?;
    demand!(bytes.len() <= MAX_SIZE, TooLarge, "it is larger than Linux's limit of 2 MiB");
    Ok(bytes)
}

/// Adds the `/reserved-memory` node by which pKVM finds pvmfw's `region`. Linux heeds only the
/// first such node, so any other is removed. It also needs the parent to have the same cell sizes
/// as the root.
fn reserve(root: &mut Node, region: &Range<u64>) -> Result {
    let cells = [("#address-cells", region.start), ("#size-cells", region.end - region.start)];
    let cells = cells.map(|(name, value)| (name, root.property(name).and_then(as_u32), value));
    let (parent, mut reg) = (root.ensure_child("reserved-memory"), Vec::new());
    for (name, count, value) in cells {
        let count = count.filter(|&count| count == 2 || count == 1 && value >> 32 == 0);
        let count =
            count.ok_or_else(|| fault!(BadImage, "the root's {name} cannot hold {value:#x}"))?;
        demand!(
            parent.property(name).is_none_or(|own| as_u32(own) == Some(count)),
            BadImage,
            "/reserved-memory has other {name} than the root"
        );
        parent.set_u32(name, count);
        reg.extend(&value.to_be_bytes()[8 - 4 * count as usize..]);
    }
    let is_rival = |node: &&Node| {
        node.property("compatible")
            .is_some_and(|all| all.split(|&byte| byte == 0).any(|it| it == COMPATIBLE.as_bytes()))
    };
    let rivals: Vec<String> =
        parent.children().filter(is_rival).map(|it| it.name().into()).collect();
    for name in rivals.iter().map(String::as_str).chain(["pkvm_guest_firmware"]) {
        parent.remove_child(name);
    }
    let node = parent.set("ranges", &[]).ensure_child("pkvm_guest_firmware");
    node.set_str("compatible", COMPATIBLE).set("reg", &reg).set("no-map", &[]);
    Ok(())
}
