//! Plays the bootloader of a nested Android host. The packed image goes into reserved memory, which
//! the hypervisor takes from the host, and from which it loads each protected VM.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use files::{MIB, Scratch};
use linker::IMAGE;
use qemu::option;

use crate::vmm::qemu::dump_tree;

/// Puts `image` at the end of the host's `mib` of RAM, and tells the host's kernel where it is.
/// `probe` is the same machine as `qemu`, and only gives its tree.
pub fn hand_over(
    image: &Path,
    mib: u64,
    probe: Command,
    qemu: &mut Command,
    folder: &Scratch,
) -> Result<()> {
    let size = IMAGE.end - IMAGE.start;
    let address = qemu::RAM_START + mib * MIB - size;
    let mut tree = dump_tree(probe)?;
    let reserved = tree.root_mut().ensure_child("reserved-memory");
    reserved.set_u32("#address-cells", 2).set_u32("#size-cells", 2).set("ranges", &[]);
    let node = reserved.ensure_child("pkvm_guest_firmware");
    node.set_str("compatible", "linux,pkvm-guest-firmware-memory");
    node.set_u64s("reg", &[address, size]).set("no-map", &[]);

    let path = folder.path.join("host-tree");
    fs::write(&path, tree.to_bytes()?)?;
    qemu.arg("-dtb").arg(path);
    qemu.arg("-device").arg(option(&format!("loader,force-raw=on,addr={address},file="), image)?);
    Ok(())
}
