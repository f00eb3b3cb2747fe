//! What only the platform's firmware knows of the machine: its RAM, the ranges that it keeps for
//! itself, and seeds for Linux. A board's signed tree has none of that.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

use dtbo_apply::{Node, Tree};
use pvmfw_step::memory::{self, Reserved};

use crate::{Cause, Error, Result};

/// The properties of `/chosen` that hold a seed, each with the bytes that it gets from UEFI.
const SEEDS: [(&str, Range<usize>); 2] = [("kaslr-seed", 0..8), ("rng-seed", 8..72)];

/// What UEFI's own services say of the machine, beside its device tree.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Machine {
    /// All RAM in the memory map. It counts only if the firmware's tree names none.
    pub ram: Vec<Range<u64>>,
    /// The RAM that the firmware keeps after Linux has started.
    pub reserved: Vec<Range<u64>>,
    /// Random bytes, if the firmware has a generator.
    pub entropy: Option<[u8; 72]>,
}

impl Machine {
    /// The firmware's `tree`, which may be empty, with all of this in it. The result is for
    /// [`Platform::tree`](super::Platform::tree).
    pub fn describe(&self, tree: &[u8]) -> Result<Vec<u8>> {
        let describe = || {
            let mut tree = parse(tree)?;
            if ram(&tree).is_empty() {
                set_ram(&mut tree, &merged(&self.ram))?;
            }
            for range in merged(&self.reserved) {
                reserve(&mut tree, &Reserved { range, is_no_map: true })?;
            }
            if let Some(entropy) = &self.entropy {
                for (name, part) in SEEDS {
                    tree.root_mut().ensure_child("chosen").set(name, &entropy[part]);
                }
            }
            Ok(tree.to_bytes()?)
        };
        describe().map_err(blame_firmware)
    }
}

/// Reads the firmware's tree. No bytes are a tree with nothing but its cell sizes.
pub(super) fn parse(firmware: &[u8]) -> Result<Tree> {
    if !firmware.is_empty() {
        return Ok(Tree::parse(firmware)?);
    }
    let mut tree = Tree::new();
    tree.root_mut().set_u32("#address-cells", 2).set_u32("#size-cells", 2);
    Ok(tree)
}

pub(super) fn blame_firmware(error: Error) -> Error {
    error.of("the firmware's tree").with_cause(Cause::PlatformFault)
}

/// Gives the `board`'s tree the RAM, the reserved ranges and the seeds of the `firmware`'s.
pub(super) fn fix_up(board: &mut Tree, firmware: &Tree) -> Result {
    set_ram(board, &ram(firmware))?;
    memory::reserved(firmware).iter().try_for_each(|it| reserve(board, it))?;
    let chosen = board.root_mut().ensure_child("chosen");
    for (name, _) in SEEDS {
        // A seed in a signed image would be the same at each boot.
        match firmware.node("/chosen").and_then(|it| it.property(name)) {
            Some(seed) => chosen.set(name, seed),
            None => chosen.remove_property(name),
        };
    }
    Ok(())
}

/// Whether `node` describes RAM that Linux may use. Old trees leave the type out.
fn is_memory(node: &&Node) -> bool {
    let is_named = node.name().split('@').next() == Some("memory");
    node.property("device_type").map_or(is_named, |it| it == b"memory\0")
        && node.property("status").is_none_or(|it| it.starts_with(b"ok"))
}

fn ram(tree: &Tree) -> Vec<Range<u64>> {
    let nodes = tree.root().children().filter(is_memory);
    nodes.flat_map(|node| memory::ranges(tree.root(), node)).collect()
}

/// Puts `ranges` into the first memory node, which keeps its other properties, and removes the rest.
fn set_ram(tree: &mut Tree, ranges: &[Range<u64>]) -> Result {
    let Some(first) = ranges.first() else { return Ok(()) };
    let (reg, root) = (memory::encode(tree.root(), ranges)?, tree.root_mut());
    let old: Vec<String> = root.children().filter(is_memory).map(|it| it.name().into()).collect();
    old.iter().skip(1).for_each(|name| drop(root.remove_child(name)));
    let name = old.into_iter().next().unwrap_or_else(|| format!("memory@{:x}", first.start));
    root.ensure_child(&name).set_str("device_type", "memory").set("reg", &reg);
    Ok(())
}

/// Reserves what the tree does not yet reserve of `new`. Linux refuses a node that overlaps another.
fn reserve(tree: &mut Tree, new: &Reserved) -> Result {
    let taken: Vec<_> = memory::reserved(tree).into_iter().map(|it| it.range).collect();
    let (mut next, end) = (new.range.start, new.range.end);
    for taken in merged(&taken).into_iter().chain(core::iter::once(end..end)) {
        let gap = next..taken.start.min(end);
        if !gap.is_empty() {
            let name = format!("firmware@{:x}", gap.start);
            let reg = memory::encode(tree.root(), &[gap])?;
            let node = memory::reserved_parent(tree)?.ensure_child(&name).set("reg", &reg);
            if new.is_no_map {
                node.set("no-map", &[]);
            }
        }
        next = next.max(taken.end);
    }
    Ok(())
}

/// `ranges` in order, with those that touch or overlap joined.
fn merged(ranges: &[Range<u64>]) -> Vec<Range<u64>> {
    let mut all = ranges.to_vec();
    all.sort_by_key(|range| range.start);
    all.dedup_by(|later, kept| {
        let touches = later.start <= kept.end;
        if touches {
            kept.end = kept.end.max(later.end);
        }
        touches
    });
    all
}
