//! Finding `payload.bin` in the zip that Android's build puts around it. Nothing of the zip is
//! trusted: it only says which bytes are then verified.

use std::cell::RefCell;
use std::io;
use std::ops::Range;

use anyhow::{Context, Result};
use loader_core::{Cause, Error, demand, fault};
use rawzip::{CompressionMethod, RECOMMENDED_BUFFER_SIZE, ReaderAt, ZipLocator};

use crate::format::HEADER_SIZE;
use crate::package::PackageSource;

const PAYLOAD: &[u8] = b"payload.bin";
/// Android's has about ten.
const MAX_ENTRIES: usize = 1024;
const MAX_SIZE: u64 = 128 << 30;
/// The zip's last record may have a comment of 64 KiB, and a disk's padding may follow it.
const MAX_TAIL: u64 = 2 << 20;

/// The `payload.bin` within a source, or all of a source that is no zip.
pub struct Payload<S> {
    pub source: S,
    pub place: Range<u64>,
    /// The payload's first bytes, so that a server need not send them twice.
    pub header: Vec<u8>,
}

impl<S: PackageSource> Payload<S> {
    pub fn find(mut source: S) -> Result<Self> {
        let header = source.read(0..HEADER_SIZE as u64)?;
        if !header.starts_with(b"PK") {
            return Ok(Self { source, place: 0..u64::MAX, header });
        }
        let place = locate(&mut source)?;
        let mut payload = Self { source, place, header: Vec::new() };
        payload.header = payload.read(0..HEADER_SIZE as u64)?;
        Ok(payload)
    }
}

impl<S: PackageSource> PackageSource for Payload<S> {
    fn read(&mut self, range: Range<u64>) -> Result<Vec<u8>> {
        let Range { start, end } = self.place;
        demand!(range.end <= end - start, BadPackage, "its payload.bin is cut short");
        self.source.read(start + range.start..start + range.end)
    }

    fn size(&mut self) -> Result<u64> {
        Ok(self.place.end.min(self.source.size()?) - self.place.start)
    }
}

fn locate(source: &mut dyn PackageSource) -> Result<Range<u64>> {
    let size = source.size()?;
    demand!(
        size <= MAX_SIZE,
        UnsupportedPackage,
        "it is larger than the limit of {} GiB",
        MAX_SIZE >> 30
    );
    let reader = Reader { source: source.into(), size, failure: None.into() };
    let found = search(&reader);
    reader.failure.take().map_or(found, Err)
}

fn search(reader: &Reader<'_>) -> Result<Range<u64>> {
    let damaged = |error| fault!(BadPackage, "it is a zip that is damaged or cut short: {error}");
    let mut buffer = vec![0; 4 * RECOMMENDED_BUFFER_SIZE];
    let locator = ZipLocator::new().max_search_space(MAX_TAIL);
    let zip = locator.locate_in_reader(reader, &mut buffer, reader.size);
    let zip = zip.map_err(|(_, error)| damaged(error))?;
    let mut entries = zip.entries(&mut buffer);
    for _ in 0..=MAX_ENTRIES {
        let entry = entries.next_entry().map_err(damaged)?.context(Error::new(
            Cause::UnsupportedPackage,
            "it is a zip without a payload.bin, so it is no update for an A/B device",
        ))?;
        if entry.file_path().as_ref() == PAYLOAD {
            demand!(
                entry.compression_method() == CompressionMethod::STORE,
                UnsupportedPackage,
                "its payload.bin is compressed, unlike Android's; `unzip` it, or use `zip -0`"
            );
            let (start, end) =
                zip.get_entry(entry.wayfinder()).map_err(damaged)?.compressed_data_range();
            demand!(start <= end && end <= reader.size, BadPackage, "its payload.bin is cut short");
            return Ok(start..end);
        }
    }
    refuse!(UnsupportedPackage, "it is a zip with more than {MAX_ENTRIES} files")
}

/// A source as the zip reader wants it.
struct Reader<'a> {
    source: RefCell<&'a mut dyn PackageSource>,
    size: u64,
    /// The source's own error, which has the right cause.
    failure: RefCell<Option<anyhow::Error>>,
}

impl ReaderAt for Reader<'_> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let end = offset.saturating_add(buffer.len() as u64).min(self.size);
        let bytes = self.source.borrow_mut().read(offset.min(end)..end).map_err(|error| {
            self.failure.replace(Some(error));
            io::ErrorKind::Other
        })?;
        buffer[..bytes.len()].copy_from_slice(&bytes);
        Ok(bytes.len())
    }
}
