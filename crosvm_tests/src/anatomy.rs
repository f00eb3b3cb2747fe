//! What the linker put into pvmfw.bin.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use object::{Object, ObjectSection, ObjectSymbol};

use crate::firmware::{BINARY, ELF};

/// The image's size, divided among the crates by the names of their functions. Bytes of no crate
/// are under a label in brackets. Inlined code counts for its caller.
pub fn bytes_by_crate() -> BTreeMap<String, u64> {
    let elf = object::File::parse(ELF).unwrap();
    let code = elf.section_by_name(".text").unwrap();
    let in_code =
        elf.symbols().filter(|it| it.section_index() == Some(code.index()) && it.size() > 0);
    // Equal functions share an address.
    let functions: BTreeMap<_, _> = in_code.map(|symbol| (symbol.address(), symbol)).collect();
    let mut sizes = BTreeMap::<String, u64>::new();
    for function in functions.values() {
        *sizes.entry(crate_of(function.name().unwrap())).or_default() += function.size();
    }
    sizes.insert("(entry, exit and padding)".into(), code.size() - sizes.values().sum::<u64>());
    sizes.insert("(constants and messages)".into(), BINARY.len() as u64 - code.size());
    sizes
}

/// The name of the function, or the label of the assembly, that has the instruction at `address`.
pub fn function_at(address: u64) -> &'static str {
    static STARTS: LazyLock<BTreeMap<u64, String>> = LazyLock::new(|| {
        let elf = object::File::parse(ELF).unwrap();
        let named = elf.symbols().map(|symbol| (symbol.address(), symbol.name().unwrap()));
        // `$x` and `$d` only mark where code and data start.
        let named = named.filter(|(_, name)| !name.starts_with('$'));
        named
            .map(|(start, name)| (start, format!("{:#}", rustc_demangle::demangle(name))))
            .collect()
    });
    STARTS.range(..=address).next_back().unwrap().1
}

fn crate_of(symbol: &str) -> String {
    let name = rustc_demangle::demangle(symbol).to_string();
    let first = name.split_once("::").map(|(head, _)| head.split('[').next().unwrap());
    let word =
        first.and_then(|head| head.rsplit(|c: char| c != '_' && !c.is_alphanumeric()).next());
    word.filter(|word| !word.is_empty()).unwrap_or("(shared sequences)").into()
}

/// The file and the line of each panic that is linked.
///
/// No panic can start without a `Location`: a pointer to a file's name, the name's length, a line
/// and a column. The linker keeps only those that some code refers to. An index, a sum or an
/// `unwrap` has the `Location` of the code that wrote it, wherever that is inlined.
pub fn panics() -> Vec<(&'static str, u32)> {
    let words = BINARY.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
    let location = |&[pointer, length, place]: &[u64; 3]| {
        let name = BINARY.get(pointer.checked_sub(linker::IMAGE.start)? as usize..)?;
        let name = str::from_utf8(name.get(..length as usize)?).ok()?;
        name.ends_with(".rs").then_some((name, place as u32))
    };
    let mut all: Vec<_> = words.collect::<Vec<_>>().array_windows().filter_map(location).collect();
    all.sort();
    all
}

/// The crate that a file of [`panics`] belongs to, unless it is one of ours.
pub fn dependency(file: &str) -> Option<&str> {
    if let Some((_, library)) = file.split_once("library/") {
        return library.split('/').next();
    }
    let folder = file.trim_start_matches('/').split('/').next()?;
    let version =
        folder.match_indices('-').find(|(at, _)| folder[at + 1..].starts_with(char::is_numeric));
    version.map(|(at, _)| &folder[..at])
}
