//! Where a host's tree lies, which the tree itself does not say. The places are those of crosvm's
//! `--fdt-position`, from `aarch64/src/lib.rs` at f1e797a68.

use std::ops::Range;

use dtbo_apply::{Node, Tree};
use linker::{ADDRESS_LIMIT, RAM_START};

use crate::vmm::layout::TREE_ROOM;

/// The place that crosvm would have chosen for `tree`, or else the first of its places that is
/// free. `files` are the kernel and the initrd.
pub fn as_crosvm(tree: &Tree, files: &[Option<Range<u64>>; 2]) -> u64 {
    let root = tree.root();
    let memory = root.children().find(|it| it.property("device_type") == Some(b"memory\0"));
    let ram_end = memory.and_then(reg).map_or(0, |ram| ram.end.min(ADDRESS_LIMIT));
    let reserved = root.child("reserved-memory");
    let pool = reserved.and_then(|all| all.children().find(|it| is_pool(it))).and_then(reg);

    // Only the position `start` moves the kernel from the start of RAM.
    let is_first = files[0].as_ref().is_some_and(|kernel| kernel.start == RAM_START + TREE_ROOM);
    // For Gunyah and GenieZone, the pool is cut off the end of RAM before the tree gets its place.
    let main_end = pool.as_ref().filter(|it| it.end == ram_end).map_or(ram_end, |it| it.start);
    let at_end = main_end.checked_sub(TREE_ROOM).map(|at| at / TREE_ROOM * TREE_ROOM);
    let payload_end = files.iter().flatten().map(|file| file.end).max();
    let after_payload = payload_end.and_then(|end| end.checked_next_multiple_of(TREE_ROOM));

    let is_in_ram = |at: &u64| (RAM_START..=ram_end.saturating_sub(TREE_ROOM)).contains(at);
    let is_free = |&at: &u64| {
        let overlaps = |it: &Range<u64>| it.start < at + TREE_ROOM && at < it.end;
        !files.iter().chain([&pool]).flatten().any(overlaps)
    };
    let places = [is_first.then_some(RAM_START), at_end, Some(RAM_START), after_payload];
    let mut places = places.into_iter().flatten().filter(is_in_ram);
    places.clone().find(is_free).or(places.next()).unwrap_or(RAM_START)
}

fn is_pool(node: &Node) -> bool {
    let list = node.property("compatible").unwrap_or_default();
    list.split(|&byte| byte == 0).any(|name| name == b"restricted-dma-pool")
}

/// The first range of a node.
fn reg(node: &Node) -> Option<Range<u64>> {
    let cells: &[[u8; 8]; 2] = node.property("reg")?.as_chunks().0.first_chunk()?;
    let [base, size] = cells.map(u64::from_be_bytes);
    Some(base..base.checked_add(size)?)
}
