//! Decides a boot as the firmware would, in a VM whose RAM is a vector.
//!
//! `cargo run --example decide PACKED_IMAGE HOST.dtb SIGNED_KERNEL`

use std::error::Error;
use std::ops::Range;
use std::{env, fmt, fs};

use dtbo_apply::Tree;
use pvmfw_core::{Machine, Reason, Refusal, Slot, Step};

const RAM_START: u64 = 0x8000_0000;

struct Ram(Vec<u8>);

impl Machine for Ram {
    fn memory(&self, range: Range<u64>) -> Result<&[u8], Refusal> {
        let bytes =
            self.0.get((range.start - RAM_START) as usize..(range.end - RAM_START) as usize);
        bytes.ok_or(Refusal::new(Reason::InvalidFdt, format_args!("no RAM at {range:#x?}")))
    }

    /// Nothing runs, so nothing depends on these. A real machine must give real entropy.
    fn entropy(&self, bytes: &mut [u8]) -> Result<(), Refusal> {
        bytes.fill(0);
        Ok(())
    }

    fn granule(&self) -> u64 {
        4096
    }

    fn warn(&self, message: fmt::Arguments<'_>) {
        println!("warning: {message}");
    }

    fn passed(&self, step: Step) {
        println!("passed: {step:?}");
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let files: Vec<_> = env::args_os().skip(1).map(fs::read).collect::<Result<_, _>>()?;
    let [image, tree, kernel] = &files[..] else {
        return Err("usage: decide PACKED_IMAGE HOST.dtb SIGNED_KERNEL".into());
    };
    let start = config_header::offset_after(Slot::binary_size(image)?) as usize;
    let config = image.get(start..).unwrap_or_default();

    // The host's part: the kernel at the start of RAM, and behind it a tree that says so.
    let mut tree = Tree::parse(tree)?;
    if tree.root_mut().remove_child("memory@40000000").is_some() {
        // The firmware lives in the first GiB of QEMU's RAM, so the guest is not told of that.
        let memory = tree.root_mut().ensure_child("memory").set_str("device_type", "memory");
        memory.set_u64s("reg", &[RAM_START, 1 << 30]);
    }
    let place = tree.root_mut().ensure_child("config");
    place.set_u64s("kernel-address", &[RAM_START]).set_u64s("kernel-size", &[kernel.len() as u64]);
    let mut ram = kernel.clone();
    ram.resize(kernel.len().next_multiple_of(64 << 20), 0);
    let tree_address = RAM_START + ram.len() as u64;
    ram.extend(tree.to_bytes()?);

    let slot = Slot::read(image)?;
    let plan = pvmfw_core::boot(&slot, config, tree_address, &Ram(ram))?;
    println!("the guest starts at {:#x}", plan.entry);
    Ok(())
}
