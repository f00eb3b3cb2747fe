//! Where `run` puts things in QEMU's RAM. These are the places that crosvm chooses.

use std::fs::File;
use std::io::Read;

use anyhow::{Result, ensure};
use dtbo_apply::Tree;
use files::{INITRD, KERNEL, MIB};
use linker::{ADDRESS_LIMIT, RAM_START};
use pvmfw_core::MEMORY_FOR_CPU;

use super::VmFlags;

const DEFAULT_MEMORY: u64 = 512 * MIB;
/// The most that any of the VMMs takes for bounce buffers.
const LARGEST_POOL: u64 = 64 * MIB;
pub const TREE_ROOM: u64 = 2 * MIB;
const INITRD_ALIGNMENT: u64 = 16 * MIB;

/// The kernel is at the start of RAM, and the tree in its last 2 MiB.
pub struct Layout {
    pub memory: u64,
    pub kernel_size: u64,
    /// The initrd's address and size.
    pub initrd: Option<(u64, u64)>,
    pub tree: u64,
}

impl Layout {
    pub fn new(flags: &VmFlags) -> Result<Self> {
        let kernel_size = KERNEL.size(&flags.kernel)?;
        let initrd_size = flags.initrd.as_deref().map(|path| INITRD.size(path)).transpose()?;
        let running_size = running_size(flags).unwrap_or(0).max(kernel_size);
        let initrd_offset = running_size.next_multiple_of(INITRD_ALIGNMENT);
        let end = initrd_size.map_or(kernel_size, |size| initrd_offset + size);

        let needed = (end + TREE_ROOM).next_multiple_of(MIB);
        // A need that no VM could meet is left for the firmware to refuse.
        let unpacking = flags.needed_mib.filter(|&mib| mib < ADDRESS_LIMIT / 2 / MIB).unwrap_or(0);
        let unpacking = unpacking * MIB + LARGEST_POOL + flags.cpus * MEMORY_FOR_CPU;
        let default = DEFAULT_MEMORY.max(3 * needed).max(unpacking.next_multiple_of(2 * MIB));
        let memory = flags.memory.map_or(default, |mib| mib * MIB);
        ensure!(needed <= memory, "the guest's files need --memory {} or more", needed / MIB);
        let initrd = initrd_size.map(|size| (RAM_START + initrd_offset, size));
        Ok(Self { memory, kernel_size, initrd, tree: RAM_START + memory - TREE_ROOM })
    }

    /// Turns a VMM's own tree into the one that a protected VM's host would give.
    pub fn host_tree(&self, flags: &VmFlags, mut tree: Tree) -> Result<Vec<u8>> {
        let root = tree.root_mut();
        // QEMU's RAM starts 1 GiB lower. The firmware lives in that part, and the guest never
        // learns of it.
        if root.child("memory").is_none() {
            root.remove_child("memory@40000000");
            let memory = root.ensure_child(&format!("memory@{RAM_START:x}"));
            memory.set_str("device_type", "memory").set_u64s("reg", &[RAM_START, self.memory]);
        }
        let config = root.ensure_child("config");
        config
            .set_u64s("kernel-address", &[RAM_START])
            .set_u64s("kernel-size", &[self.kernel_size]);

        let chosen = root.ensure_child("chosen");
        if chosen.property("bootargs").is_none() {
            chosen.set_str("bootargs", "panic=-1");
        }
        if let Some((start, size)) = self.initrd {
            chosen
                .set_u64s("linux,initrd-start", &[start])
                .set_u64s("linux,initrd-end", &[start + size]);
        }
        flags.finish_tree(tree, None)
    }
}

/// `image_size` from the kernel's arm64 header. A size above 1 GiB is ignored here, and left for
/// the firmware to refuse.
fn running_size(flags: &VmFlags) -> Option<u64> {
    let mut header = [0; 64];
    File::open(&flags.kernel).ok()?.read_exact(&mut header).ok()?;
    pvmfw_core::arm64_image_size(&header).filter(|&size| size <= 1024 * MIB)
}
