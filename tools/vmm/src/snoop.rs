//! Plays a curious host: copies every page of the VM that the host can read.
//!
//! The output starts as zeroes. It gets each page at its offset in the VM's memory, then one byte
//! for each page that says what the host found, from which `pvmfw-tool` makes its summary.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result};
use linker::PAGE_SIZE;

use crate::memory::{Memory, Page};

const READABLE: u8 = b'r';
const PRIVATE: u8 = b'p';
const ZEROES: Page = [0; _];

pub fn write(memory: &Memory, path: &Path) -> Result<()> {
    let write = || {
        let file = File::options().write(true).open(path)?;
        let (mut page, mut findings) = (ZEROES, Vec::new());
        for address in memory.range.clone().step_by(PAGE_SIZE as usize) {
            let is_readable = memory.read_page(address, &mut page);
            findings.push(if is_readable { READABLE } else { PRIVATE });
            if is_readable && page.as_chunks().0.iter().any(|&it| u128::from_ne_bytes(it) != 0) {
                file.write_all_at(&page, address - memory.range.start)?;
            }
        }
        file.write_all_at(&findings, memory.range.end - memory.range.start)?;
        file.sync_data()
    };
    write().context("cannot write the host's view of the memory")
}
