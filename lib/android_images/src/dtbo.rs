//! The table of device tree overlays. Versions 0 and 1 are read, and version 0 is written.

use alloc::vec::Vec;

use zerocopy::big_endian::U32;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use crate::Error;
use crate::sections::{PAGE_SIZE, prefix, size_field, slice, slice_at};

/// The big-endian word with which a table starts.
pub const MAGIC: u32 = 0xd7b7_ab1e;
/// The bits of an entry's flags that name its compression.
const COMPRESSION_MASK: u32 = 0xf;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Header {
    magic: U32,
    total_size: U32,
    header_size: U32,
    entry_size: U32,
    entries: U32,
    entries_offset: U32,
    page_size: U32,
    version: U32,
}

#[derive(Debug, FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Entry {
    size: U32,
    offset: U32,
    board_id: U32,
    board_revision: U32,
    /// In version 0 this is one more custom word.
    flags: U32,
    custom: [U32; 3],
}

/// How an overlay is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the variants are the formats' names")]
pub enum Compression {
    None,
    Zlib,
    Gzip,
    Lz4,
}

/// One entry of the table. Its overlay is not looked at until it is asked for, so a damaged entry
/// for another board does no harm.
#[derive(Clone, Copy, Debug)]
pub struct Overlay<'a> {
    image: &'a [u8],
    entry: &'a Entry,
    has_flags: bool,
}

impl<'a> Overlay<'a> {
    /// The ID of the board that the overlay is for.
    pub fn board_id(&self) -> u32 {
        self.entry.board_id.get()
    }

    /// The revision of that board.
    pub fn board_revision(&self) -> u32 {
        self.entry.board_revision.get()
    }

    /// The overlay as it is stored.
    pub fn packed(&self) -> Result<&'a [u8], Error> {
        slice_at(self.image, self.entry.offset.get(), self.entry.size.get().into())
    }

    /// The compression of [`packed`](Self::packed).
    pub fn compression(&self) -> Result<Compression, Error> {
        match if self.has_flags { self.entry.flags.get() & COMPRESSION_MASK } else { 0 } {
            0 => Ok(Compression::None),
            1 => Ok(Compression::Zlib),
            2 => Ok(Compression::Gzip),
            3 => Ok(Compression::Lz4),
            other => Err(Error::Compression(other)),
        }
    }
}

/// The entries of the table, in order.
pub fn overlays(image: &[u8]) -> Result<impl Iterator<Item = Overlay<'_>>, Error> {
    let size = declared_size(image).ok_or(Error::WrongMagic("a table of overlays"))?;
    let image = slice(image, 0..size)?;
    let header: &Header = prefix(image)?;
    let (version, entry_size) = (header.version.get(), header.entry_size.get());
    if version > 1 {
        return Err(Error::Version(version));
    }
    if (entry_size as usize) < size_of::<Entry>() {
        return Err(Error::OverlayEntrySize(entry_size));
    }
    let table_size = u64::from(header.entries.get()) * u64::from(entry_size);
    let table = slice_at(image, header.entries_offset.get(), table_size)?;
    let entries = table.chunks(entry_size as usize).flat_map(prefix);
    Ok(entries.map(move |entry| Overlay { image, entry, has_flags: version == 1 }))
}

pub(crate) fn declared_size(head: &[u8]) -> Option<u64> {
    let [magic, total_size]: &[U32; 2] = prefix(head).ok()?;
    (*magic == MAGIC).then(|| total_size.get().into())
}

/// Makes a table with one overlay, for the board with the ID 0.
pub fn write(overlay: &[u8]) -> Result<Vec<u8>, Error> {
    let offset = size_of::<Header>() + size_of::<Entry>();
    let header = Header {
        magic: MAGIC.into(),
        total_size: size_field(offset + overlay.len())?,
        header_size: size_field(size_of::<Header>())?,
        entry_size: size_field(size_of::<Entry>())?,
        entries: 1.into(),
        entries_offset: size_field(size_of::<Header>())?,
        page_size: PAGE_SIZE.into(),
        version: 0.into(),
    };
    let (size, offset) = (size_field(overlay.len())?, size_field(offset)?);
    let entry = Entry { size, offset, ..Entry::new_zeroed() };
    Ok([header.as_bytes(), entry.as_bytes(), overlay].concat())
}
