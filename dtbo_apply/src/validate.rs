//! Validates a whole blob in one pass, so that no two readers can see different trees in it.
//!
//! The `fdt` crate does the reading, but it checks only what a query touches, takes a cut node for
//! the end of a list, and adds the header's offsets and sizes without a check.

use alloc::vec::Vec;
use core::ops::Range;

use zerocopy::FromBytes;
use zerocopy::big_endian::U32;

use crate::layout::{Header, MAGIC, RESERVATION_SIZE, VERSION};
use crate::{Error, HEADER_SIZE, walk};

/// What validation learns about a blob.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Summary<'a> {
    pub bytes: &'a [u8],
    /// The memory reservations, without their end mark.
    pub reservations: &'a [u8],
    pub boot_cpu: u32,
    pub items: usize,
    pub content_size: usize,
}

pub(crate) fn header(bytes: &[u8]) -> Result<&Header, Error> {
    if !bytes.starts_with(&MAGIC.to_be_bytes()) {
        return Err(Error::Magic);
    }
    let cut = Error::Truncated { declared: HEADER_SIZE, available: bytes.len() };
    Ok(Header::ref_from_prefix(bytes).or(Err(cut))?.0)
}

pub(crate) fn validate(bytes: &[u8]) -> Result<Summary<'_>, Error> {
    let header = header(bytes)?;
    let (declared, available) = (header.total_size.get() as usize, bytes.len());
    let bytes = bytes.get(..declared).ok_or(Error::Truncated { declared, available })?;
    if header.version < VERSION || header.compatible_version > VERSION {
        return Err(Error::Version(header.version.get()));
    }

    let mut taken = Vec::new();
    let mut block = |name, offset: U32, size: usize, alignment| {
        let range = offset.get() as usize..size.saturating_add(offset.get() as usize);
        let apart = |other: &Range<usize>| other.end <= range.start || range.end <= other.start;
        let is_placed = HEADER_SIZE <= range.start
            && range.start.is_multiple_of(alignment)
            && taken.iter().all(apart);
        taken.push(range.clone());
        bytes.get(range).filter(|_| is_placed).ok_or(Error::Block(name))
    };
    let list = bytes.get(header.reservations_offset.get() as usize..).unwrap_or_default();
    let mut pieces = list.as_chunks().0.split(|entry| *entry == [0; RESERVATION_SIZE]);
    let reservations = pieces.next().unwrap_or_default().as_flattened();
    let size = reservations.len().saturating_add(RESERVATION_SIZE);
    block("reservation list", header.reservations_offset, size, 8)?;
    let size = header.structure_size.get() as usize;
    let structure = block("structure block", header.structure_offset, size, 4)?;
    let size = header.strings_size.get() as usize;
    let strings = block("strings block", header.strings_offset, size, 1)?;

    Ok(Summary {
        bytes,
        reservations,
        boot_cpu: header.boot_cpu.get(),
        items: walk::count_items(structure, strings)?,
        content_size: structure.len().saturating_add(strings.len()),
    })
}
