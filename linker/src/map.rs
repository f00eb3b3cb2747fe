//! The address ranges of the firmware's memory map.

use core::ops::Range;

const KIB: u64 = 1024;

/// The size of the pages that the firmware maps.
pub const PAGE_SIZE: u64 = 4 * KIB;

/// Where the loader puts pvmfw.bin and its config data.
pub const IMAGE: Range<u64> = 0x7fc0_0000..0x7fe0_0000;
/// The firmware's working memory.
pub const SCRATCH: Range<u64> = IMAGE.end..0x8000_0000;
/// The lowest address at which the host may place anything.
pub const RAM_START: u64 = SCRATCH.end;
/// The end of the addresses that the firmware can map: three levels of tables, 512 GiB.
pub const ADDRESS_LIMIT: u64 = 1 << 39;
/// The link fails if pvmfw.bin is larger.
pub const MAX_BINARY_SIZE: u64 = 333 * KIB;

/// The guest's handover and reserved blobs. They are at the start of scratch, which is aligned for
/// any page size of the guest's.
pub const GUEST_PAGES: Range<u64> = SCRATCH.start..SCRATCH.start + 256 * KIB;
/// The stack on which an ML-DSA signature is verified. It borrows the guest's pages, which are
/// written only after that. The first of them is not mapped until then, and so guards it.
pub const LARGE_STACK: Range<u64> = GUEST_PAGES.start + PAGE_SIZE..GUEST_PAGES.end;
/// What the firmware shares with the host to reach a disk: one granule of the largest size.
pub const BOUNCE: Range<u64> = GUEST_PAGES.end..GUEST_PAGES.end + 64 * KIB;
/// The stack of the exception handler, above an unmapped page.
pub const FAULT_STACK: Range<u64> = above_guard(BOUNCE, 8 * KIB);
/// The main stack, above an unmapped page.
pub const STACK: Range<u64> = above_guard(FAULT_STACK, 80 * KIB);
/// `.data` and `.bss`.
pub const DATA: Range<u64> = STACK.end..STACK.end + 8 * KIB;
/// Page tables. The firmware's own ranges take 6, the tree, the kernel and the initrd at most 4
/// each, and PCI the rest.
pub const PAGE_TABLES: Range<u64> = DATA.end..DATA.end + 30 * PAGE_SIZE;
/// The heap.
pub const HEAP: Range<u64> = PAGE_TABLES.end..SCRATCH.end;

const fn above_guard(below: Range<u64>, size: u64) -> Range<u64> {
    below.end + PAGE_SIZE..below.end + PAGE_SIZE + size
}
