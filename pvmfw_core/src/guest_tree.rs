//! Writes the guest's tree from the checked values. The trusted overlay is applied before the
//! firmware's own values are written, so that it cannot move a range or set a flag that the
//! firmware decides.

use alloc::format;
use alloc::vec::Vec;

use dtbo_apply::{Node, Tree};

use crate::config::{DebugPolicy, Trusted};
use crate::guest::VerifiedGuest;
use crate::pages::Pages;
use crate::region::{IMAGE, Region};
use crate::secrets::Instance;
use crate::tree::chosen::{BOOTARGS, INITRD};
use crate::tree::{HostTree, memory, set_cells, untrusted};
use crate::{Cause, Machine, Protection, Refusal, command_line};

#[inline(never)]
pub(crate) fn build(
    host: &HostTree<'_>,
    trusted: &Trusted<'_>,
    guest: &VerifiedGuest<'_>,
    instance: &Instance,
    pages: &Pages<'_>,
    machine: &dyn Machine,
) -> Result<Vec<u8>, Refusal> {
    let (mut tree, policy) = overlaid(host, trusted, machine)?;

    let (console, signed) = guest.contents.console_and_arguments();
    console.restrict(tree.root_mut(), trusted.slot.platform.table());
    let chosen = tree.root_mut().ensure_child("chosen");
    write_bootargs(chosen, signed, guest.contents.debuggable, policy)?;
    write_initrd(chosen, guest.initrd);
    write_seeds(chosen, &instance.seeds);
    chosen.set("avf,strict-boot", &[]).remove_property("avf,new-instance");
    if instance.is_new {
        chosen.set("avf,new-instance", &[]);
    }
    chosen.set_str("pvmfw,sealing", instance.protection.sealing());
    // A guest that sees the flag relies on secrets that last, so it sees it only if they do.
    if instance.protection != Protection::Deferred
        && let Some(node) = tree.node_mut(untrusted::PATH)
    {
        node.remove_property(untrusted::DEFER);
    }
    let reserved = tree.root_mut().ensure_child(memory::RESERVED);
    write_pages(reserved, pages);
    if host.ram_includes_firmware() {
        reserve_image(reserved);
    }

    // Our own values always fit, so only the overlay can be at fault.
    tree.to_bytes().map_err(|error| {
        refusal!(InvalidConfigData, Cause::OverlayFailed, "the overlaid tree: {error}")
    })
}

fn overlaid(
    host: &HostTree<'_>,
    trusted: &Trusted<'_>,
    machine: &dyn Machine,
) -> Result<(Tree, DebugPolicy), Refusal> {
    if let Some(overlay) = trusted.overlay {
        let tree = host.rebuild(trusted)?.with_overlay(overlay.into());
        let tree = tree.map_err(|error| {
            refusal!(InvalidConfigData, Cause::OverlayFailed, "overlay: {error}")
        })?;
        match DebugPolicy::find(&tree) {
            Some(_) if !trusted.handover.is_debug() => machine.warn(format_args!(
                "the overlay is skipped: it is a debug policy, and no boot stage is in debug mode"
            )),
            policy => return Ok((tree, policy.unwrap_or_default())),
        }
    }
    Ok((host.rebuild(trusted)?, DebugPolicy::default()))
}

fn write_bootargs(
    chosen: &mut Node,
    signed: &str,
    debuggable: bool,
    policy: DebugPolicy,
) -> Result<(), Refusal> {
    let offered = chosen.property(BOOTARGS).and_then(|value| value.split(|&byte| byte == 0).next());
    let mut line = command_line::compose(offered.unwrap_or_default(), signed, debuggable, policy)?;
    line.push(0);
    chosen.set(BOOTARGS, &line);
    Ok(())
}

fn write_initrd(chosen: &mut Node, initrd: Option<Region>) {
    let [start, end] = INITRD;
    match initrd {
        Some(initrd) => chosen.set_u64s(start, &[initrd.start()]).set_u64s(end, &[initrd.end()]),
        None => chosen.remove_property(start).remove_property(end),
    };
}

fn write_seeds(chosen: &mut Node, seeds: &[u8; 64]) {
    chosen.set("kaslr-seed", &seeds[..8]).set("rng-seed", &seeds[8..40]);
}

fn write_pages(reserved: &mut Node, pages: &Pages<'_>) {
    set_cells(reserved, 2, 2).set("ranges", &[]);
    let mut write = |name: &str, compatible, reg: [u64; 2], no_map| {
        let node = afresh(reserved, name).set_str("compatible", compatible).set_u64s("reg", &reg);
        if no_map {
            node.set("no-map", &[]);
        }
    };
    write("dice", "google,open-dice", pages.handover.reg(), true);
    for (page, blob) in &pages.blobs {
        let reg = [page.start(), blob.bytes.len() as u64];
        write(&format!("blob@{:x}", page.start()), blob.compatible, reg, blob.no_map);
    }
}

/// Keeps the guest from using the image's pages as RAM. pKVM copies the image, with the loader's
/// CDIs, into each of them that the host supplies. Older versions do so again after the guest has
/// given the page back, as a balloon does, so wiping them once is not enough.
fn reserve_image(reserved: &mut Node) {
    const _: () = assert!(linker::IMAGE.start == 0x7fc0_0000, "the node's name has the address");
    afresh(reserved, "pvmfw@7fc00000").set_u64s("reg", &IMAGE.reg()).set("no-map", &[]);
}

/// An empty child, in place of any that the overlay wrote. An overlay that disabled such a node
/// would let the guest reuse the pages.
fn afresh<'a>(reserved: &'a mut Node, name: &str) -> &'a mut Node {
    reserved.remove_child(name);
    reserved.ensure_child(name)
}
