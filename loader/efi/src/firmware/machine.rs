//! What UEFI knows of the machine: its device tree, its memory, and random numbers.

use alloc::vec::Vec;
use core::slice;

use dtbo_apply::{Blob, HEADER_SIZE};
use loader_core::Result;
use loader_core::bl2::Machine;
use uefi::boot::{self, MemoryAttribute, MemoryType, PAGE_SIZE};
use uefi::mem::memory_map::MemoryMap;
use uefi::proto::rng::Rng;
use uefi::{Guid, guid, system};

use super::{failed, open_shared};

/// The kinds of memory that stay the firmware's. Linux gets no memory map, so its tree must say so.
const KEPT: [MemoryType; 5] = [
    MemoryType::RESERVED,
    MemoryType::UNUSABLE,
    MemoryType::ACPI_NON_VOLATILE,
    MemoryType::RUNTIME_SERVICES_CODE,
    MemoryType::RUNTIME_SERVICES_DATA,
];
const TREE: Guid = guid!("b1b621d5-f19c-41a5-830b-d9152c69aae0");

/// The firmware's device tree, or nothing.
pub fn firmware_tree() -> &'static [u8] {
    let entry =
        system::with_config_table(|all| all.iter().find(|it| it.guid == TREE).map(|it| it.address));
    // SAFETY: The firmware's tree has a header, and as many bytes as that says. It is never freed.
    let bytes =
        |size| entry.map_or(&[][..], |start| unsafe { slice::from_raw_parts(start.cast(), size) });
    Blob::declared_size(bytes(HEADER_SIZE)).map_or(&[], bytes)
}

/// The firmware's tree, with what the memory map and the firmware's random numbers add to it.
pub fn describe_machine() -> Result<Vec<u8>> {
    let mut machine = Machine::default();
    let map = boot::memory_map(MemoryType::LOADER_DATA).map_err(failed("read the memory map"))?;
    let is_device = |kind| [MemoryType::MMIO, MemoryType::MMIO_PORT_SPACE].contains(&kind);
    for entry in map.entries().filter(|it| it.att.contains(MemoryAttribute::WRITE_BACK)) {
        let range = entry.phys_start..entry.phys_start + entry.page_count * PAGE_SIZE as u64;
        machine.reserved.extend(KEPT.contains(&entry.ty).then(|| range.clone()));
        machine.ram.extend((!is_device(entry.ty)).then_some(range));
    }
    let mut entropy = [0; _];
    let generator = boot::get_handle_for_protocol::<Rng>().and_then(open_shared::<Rng>);
    let drawn = generator.and_then(|mut it| it.get_rng(None, &mut entropy));
    machine.entropy = drawn.is_ok().then_some(entropy);
    machine.describe(firmware_tree())
}
