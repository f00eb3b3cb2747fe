//! pvmfw.bin as built, and ways to plant a fault in a copy of it.

use object::{Object, ObjectSymbol};

/// The image, with an empty slot.
pub const BINARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/pvmfw.bin"));
/// The image as an ELF file, with its symbols.
pub const ELF: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/pvmfw.elf"));

/// `mov x0, #8; movk x0, #0x8400, lsl #16; hvc #0`: PSCI's SYSTEM_OFF.
pub const POWER_OFF: [u32; 3] = [0xd280_0100, 0xf2b0_8000, 0xd400_0002];

/// Part of the symbol of the function that hashes the guest. When that runs, the loader's secrets
/// are on the stack.
pub const HASH_LOOP: &str = "6sha2568compress17h";
/// The symbol at the first instruction of the wipe.
pub const WIPE: &str = "leave";

/// Overwrites the start of [`HASH_LOOP`] or [`WIPE`].
pub fn patch(binary: &mut [u8], name: &str, code: &[u32]) {
    let elf = object::File::parse(ELF).unwrap();
    let is_wanted =
        |other: &str| other == name || other.contains("fast_sha2") && other.contains(name);
    let found: Vec<_> = elf.symbols().filter(|symbol| symbol.name().is_ok_and(is_wanted)).collect();
    assert_eq!(found.len(), 1, "{name}");
    let offset = (found[0].address() - linker::IMAGE.start) as usize;
    for (place, instruction) in binary[offset..].as_chunks_mut().0.iter_mut().zip(code) {
        *place = instruction.to_le_bytes();
    }
}

/// Makes every read of `ID_AA64ISAR0_EL1` report RNDR and nothing else. QEMU has no CPU with RNDR
/// and without the SHA instructions.
pub fn hide_sha2(binary: &mut [u8]) {
    const READ_ISAR0: u32 = 0xd538_0600;
    const MOVE_BIT_60: u32 = 0xd2e2_0000;
    let mut reads = 0;
    for place in binary.as_chunks_mut().0 {
        let instruction = u32::from_le_bytes(*place);
        if instruction & !31 == READ_ISAR0 {
            *place = (MOVE_BIT_60 | instruction & 31).to_le_bytes();
            reads += 1;
        }
    }
    assert!(reads >= 3, "{reads}");
}
