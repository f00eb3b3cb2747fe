//! What the formats share: a header, then sections that each start on a page.

use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, KnownLayout};

use crate::Error;

/// The page size of the images that are written here, and of every boot image since version 3.
pub const PAGE_SIZE: u32 = 4096;

/// Works out where each section lies, from the sizes in a header.
pub struct Layout {
    page_size: u64,
    /// The end of the last section that is not empty, or else of the header.
    pub end: u64,
}

impl Layout {
    /// The layout behind a header of `header_size` bytes. The size that a header claims for itself
    /// is never used, since some tools write it wrongly.
    pub fn new(header_size: usize, page_size: u32) -> Result<Self, Error> {
        if !page_size.is_power_of_two() || page_size < 2048 {
            return Err(Error::PageSize(page_size));
        }
        Ok(Self { page_size: page_size.into(), end: header_size as u64 })
    }

    /// The place of the next section. An empty one needs no padding before it.
    pub fn section(&mut self, size: U32) -> Range<u64> {
        if size == 0 {
            return 0..0;
        }
        let start = self.end.next_multiple_of(self.page_size);
        self.end = start + u64::from(size);
        start..self.end
    }
}

/// The structure with which `bytes` start.
pub fn prefix<T: FromBytes + KnownLayout + Immutable>(bytes: &[u8]) -> Result<&T, Error> {
    T::ref_from_prefix(bytes).map(|(found, _)| found).or(Err(Error::CutShort))
}

/// The bytes of `image` in `range`.
pub fn slice(image: &[u8], range: Range<u64>) -> Result<&[u8], Error> {
    let range = range.start.try_into().ok().zip(range.end.try_into().ok());
    range.and_then(|(start, end): (usize, usize)| image.get(start..end)).ok_or(Error::CutShort)
}

/// The `size` bytes of `image` at `offset`.
pub fn slice_at(image: &[u8], offset: u32, size: u64) -> Result<&[u8], Error> {
    slice(image, offset.into()..u64::from(offset).saturating_add(size))
}

/// The text in a field, up to its first NUL.
pub fn read_text(field: &[u8]) -> Result<String, Error> {
    let text = field.split(|&byte| byte == 0).next().unwrap_or_default();
    str::from_utf8(text).map(Into::into).or(Err(Error::NotUtf8))
}

/// A field that holds `text` and at least one NUL.
pub fn text_field<const N: usize>(text: &str) -> Result<[u8; N], Error> {
    if text.len() >= N {
        return Err(Error::ArgumentsTooLong(N - 1));
    }
    Ok(core::array::from_fn(|at| text.as_bytes().get(at).copied().unwrap_or(0)))
}

/// A size, as a header holds it.
pub fn size_field<T: From<u32>>(size: usize) -> Result<T, Error> {
    u32::try_from(size).map(Into::into).or(Err(Error::TooLarge))
}

/// The sections one behind the other, each padded to whole pages.
pub fn in_pages(sections: &[&[u8]]) -> Vec<u8> {
    sections.iter().fold(Vec::new(), |mut image, section| {
        image.extend_from_slice(section);
        image.resize(image.len().next_multiple_of(PAGE_SIZE as usize), 0);
        image
    })
}
