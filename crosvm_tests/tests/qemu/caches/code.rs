//! Finds instructions in the built firmware, and replaces them in a copy.

use crosvm_tests::firmware::{BINARY, ELF};
use linker::IMAGE;
use object::{Object, ObjectSection, ObjectSymbol};

pub const UNDEFINED: u32 = 0;
const NOP: u32 = 0xd503_201f;
const RETURN: u32 = 0xd65f_03c0;
const BRANCH: u32 = 0x1400_0000;
const LINK: u32 = 1 << 31;
const DISTANCE: u32 = 0x03ff_ffff;

/// One instruction of cache or TLB maintenance, one `dsb`, or one call of `flush_range`.
#[derive(Debug)]
pub struct Maintenance {
    pub address: u64,
    pub text: String,
    /// The last symbol before it.
    pub symbol: String,
    /// An instruction that does nothing in its place.
    pub blank: u32,
}

pub fn all_maintenance() -> Vec<Maintenance> {
    let (symbols, flushes) = (symbols(), calls_of("flush_range"));
    let describe = |(address, word): (u64, u32)| {
        let (text, blank) = match word {
            _ if !flushes.contains(&address) => (name(word)?, NOP),
            _ if word & LINK != 0 => ("bl flush_range".into(), NOP),
            _ => ("b flush_range".into(), RETURN),
        };
        let symbol = symbols.iter().rfind(|(start, _)| *start <= address).unwrap().1.clone();
        Some(Maintenance { address, text, symbol, blank })
    };
    instructions().filter_map(describe).collect()
}

/// The name of a `dsb`, or of one of the system instructions, which `dc`, `ic` and `tlbi` are.
fn name(word: u32) -> Option<String> {
    let is_wanted = word & 0xfff8_0000 == 0xd508_0000 || word & !0xf00 == 0xd503_309f;
    let name = match word & !31 {
        0xd50b_7e20 => "dc civac",
        0xd508_7500 => "ic iallu",
        0xd508_8700 => "tlbi vmalle1",
        0xd508_8360 => "tlbi vaae1is",
        0xd503_3780 => "dsb nsh",
        0xd503_3a80 => "dsb ishst",
        0xd503_3b80 => "dsb ish",
        0xd503_3f80 => "dsb sy",
        _ => &format!("{word:#x}"),
    };
    is_wanted.then(|| name.into())
}

/// The address of each `b` and `bl` to `symbol`.
pub fn calls_of(symbol: &str) -> Vec<u64> {
    let target = address_of(symbol);
    let calls = instructions().filter(|&(address, word)| word & !LINK == branch(address, target));
    calls.map(|(address, _)| address).collect()
}

pub fn branch(from: u64, to: u64) -> u32 {
    BRANCH | (to.wrapping_sub(from) / 4) as u32 & DISTANCE
}

pub fn address_of(symbol: &str) -> u64 {
    symbols().iter().find(|(_, name)| name == symbol).expect(symbol).0
}

pub fn replace(binary: &mut [u8], address: u64, word: u32) {
    binary[(address - IMAGE.start) as usize..][..4].copy_from_slice(&word.to_le_bytes());
}

fn instructions() -> impl Iterator<Item = (u64, u32)> {
    let size = object::File::parse(ELF).unwrap().section_by_name(".text").unwrap().size();
    let words = BINARY[..size as usize].as_chunks().0.iter().map(|word| u32::from_le_bytes(*word));
    (IMAGE.start..).step_by(4).zip(words)
}

/// The symbols in the order of their addresses, without the `$x` and `$d` that mark code and data.
fn symbols() -> Vec<(u64, String)> {
    let elf = object::File::parse(ELF).unwrap();
    let mut all: Vec<_> = elf
        .symbols()
        .map(|it| (it.address(), format!("{:#}", rustc_demangle::demangle(it.name().unwrap()))))
        .filter(|(_, name)| !name.starts_with('$'))
        .collect();
    all.sort();
    all
}
