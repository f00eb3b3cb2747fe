//! What Linux needs of its memory: enough of it to unpack the initrd, and each page cleared before use.

use file_formats::arm64::{DEFAULT_PAGE_KIB, Header};
use file_formats::unpacked::Unpacked;
use files::MIB;
use pvmfw_core::arm64_image_size;
use terminal::{Code, Concerns};

use super::SignedFacts;
use super::linux::Linux;
use crate::commands::arguments::settings;

/// What Linux takes for itself before it unpacks an initrd, beside its image and its table of pages.
const KERNEL_S_OWN: u64 = 16 * MIB;
/// What a distribution's kernel sets aside for contiguous allocations.
const CONTIGUOUS: u64 = 64 * MIB;

pub const UNSIZED: &str = "the signature does not state the memory that the initrd needs, so a host \
    can have Linux unpack only a part of it; sign it again with --keep and --initrd";

/// The size of the kernel's pages, in which each unpacked file is stored.
pub fn page_size(kernel: &[u8]) -> u64 {
    Header::of(kernel).and_then(Header::page_kib).unwrap_or(DEFAULT_PAGE_KIB) << 10
}

/// The MiB of memory in which `kernel` can unpack an initrd of `size` bytes.
pub fn needed_mib(kernel: &[u8], size: u64, Unpacked { files, window }: Unpacked) -> u64 {
    let image = arm64_image_size(kernel).unwrap_or(0).max(kernel.len() as u64);
    let contiguous = if super::contains(kernel, b"cma: Reserved") { CONTIGUOUS } else { 0 };
    // The files go into a tmpfs, which takes at most half of the free memory.
    let sum = image.saturating_add(KERNEL_S_OWN + contiguous + size + window + 2 * files);
    // The tables of pages, and Linux's own bounce buffers, grow with the memory.
    sum.saturating_add(sum / 16).div_ceil(MIB)
}

/// Refuses a guest whose Linux does not clear the pages that it allocates. It copies the old content
/// of a read's target into a bounce buffer, so the host would see what those pages held before.
pub fn check_clearing(guest: &SignedFacts<'_>, linux: Option<&Linux<'_>>, found: &mut Concerns) {
    const LEAK: &str = "so reads and the network would show the host what the guest's memory held";
    let last = |wanted: &str, harmful| {
        let named = settings(&guest.command_line).filter(|(_, name, _)| name == wanted);
        named.filter_map(|(argument, _, value)| Some((switch(&value, harmful)?, argument))).last()
    };
    let is_default_off = linux.and_then(|it| it.option("INIT_ON_ALLOC_DEFAULT_ON")) == Some(false);
    match (last("init_on_alloc", false), last("page_poison", true)) {
        (Some((false, argument)), _) | (_, Some((true, argument))) => found.danger(
            Code::UnclearedMemory,
            format!("with {argument} Linux does not clear what it allocates, {LEAK}; leave it out"),
        ),
        (None, _) if is_default_off => found.danger(
            Code::UnclearedMemory,
            format!(
                "this kernel lacks CONFIG_INIT_ON_ALLOC_DEFAULT_ON, {LEAK}; build it with that \
                 option, or sign it with init_on_alloc=1 in --cmdline"
            ),
        ),
        _ => {}
    }
}

/// A value as Linux's `kstrtobool` reads it. Linux ignores an argument with any other. Only newer
/// kernels know "enable" and "disable", so each counts only where it is the `harmful` one.
fn switch(value: &str, harmful: bool) -> Option<bool> {
    match value.to_ascii_lowercase().as_bytes() {
        [b'y' | b't' | b'1', ..] | [b'o', b'n', ..] => Some(true),
        [b'n' | b'f' | b'0', ..] | [b'o', b'f', ..] => Some(false),
        [b'e', ..] if harmful => Some(true),
        [b'd', ..] if !harmful => Some(false),
        _ => None,
    }
}
