//! What is read and written, and in which order, to make a disk and to move it to newer keys.

use super::Error;
use super::content::{Buffer, CHUNK_SIZE, Survey, chunks};
use super::geometry::{Geometry, SectorSize};
use super::header::{BLANK, Block, Header, Move};
use super::keys::{DataKey, KeyName, Secrets};

/// The host's disk, and what else the host may choose.
pub(super) trait Store {
    type View: View;

    fn size(&self) -> u64;

    fn random(&self) -> Result<[u8; 32], Error>;

    fn read_header(&self) -> Result<Block, Error>;

    /// Returns once the header would survive a power cut.
    fn write_header(&self, block: &Block) -> Result<(), Error>;

    /// Lends `work` a view of the data under each key. Afterwards the journal holds nothing, if
    /// `work` has written anything.
    fn with_views<T>(
        &self,
        geometry: &Geometry,
        journal: Journal,
        keys: &[&DataKey],
        work: impl FnOnce(&[Self::View]) -> Result<T, Error>,
    ) -> Result<T, Error>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Journal {
    /// An empty journal is made, and writes pass it by. A power cut may leave sectors unreadable.
    New,
    /// After a power cut each sector is as it was, or as it was written.
    InUse,
}

/// The data, as one key shows it.
pub(super) trait View {
    /// Returns whether all of the sectors are authentic. If not, `buffer` holds nothing of use.
    fn read(&self, at: u64, buffer: &mut [u8]) -> Result<bool, Error>;

    fn write(&self, at: u64, bytes: &[u8]) -> Result<(), Error>;

    /// Returns once all writes would survive a power cut.
    fn flush(&self) -> Result<(), Error>;
}

/// Makes a data disk, which starts with the `old` data of some size and is zero behind that. Returns
/// its capacity. The header comes last, so after a power cut the disk is blank.
pub(super) fn create<S: Store>(
    store: &S,
    secrets: &Secrets,
    sector_size: SectorSize,
    may_destroy: bool,
    old: Option<(&S::View, u64)>,
) -> Result<u64, Error> {
    let geometry = Geometry::new(store.size(), sector_size)?;
    let (room, needed) = (geometry.capacity(), old.map_or(0, |(_, size)| size));
    if !may_destroy && store.read_header()? != BLANK {
        return Err(Error::NotBlank);
    }
    if room < needed {
        return Err(Error::NoRoom { room, needed });
    }
    let read_old = |at, chunk: &mut [u8]| match old {
        Some((view, _)) if view.read(at, chunk)? => Ok(()),
        _ => Err(Error::ChangedSector(at)),
    };
    let survey = Survey::take(needed, read_old)?;
    let key = secrets.name(&store.random()?, &survey)?;

    store.write_header(&BLANK)?;
    store.with_views(&geometry, Journal::New, &[&secrets.keys(&key)?.data], |views| {
        let mut buffer = Buffer::new(CHUNK_SIZE)?;
        for (at, length) in chunks(room) {
            let old_length = needed.saturating_sub(at).min(length as u64) as usize;
            let (copied, zeroes) = buffer[..length].split_at_mut(old_length);
            if !copied.is_empty() {
                read_old(at, copied)?;
                survey.confirm(at, copied)?;
            }
            zeroes.fill(0);
            views[0].write(at, &buffer[..length])?;
        }
        views[0].flush()
    })?;
    store.write_header(&Header { geometry, key, moving: None }.seal(secrets)?)?;
    Ok(room)
}

/// Brings all of the data under this release's secret. Returns the header that says so, and the
/// keys that the data came from, if they are another release's.
pub(super) fn settle(
    store: &impl Store,
    secrets: &Secrets,
    floor: u64,
) -> Result<(Header, Option<KeyName>), Error> {
    let mut header = Header::verify(&store.read_header()?, secrets)?;
    let origin = header.moving.map_or(header.key, |it| it.from);
    secrets.admit(origin.signer)?;
    if origin.index < floor {
        return Err(Error::BelowFloor { index: origin.index, floor });
    }
    if store.size() < header.geometry.size() {
        return Err(Error::Truncated { size: store.size(), needed: header.geometry.size() });
    }

    // A move that was cut short may have been an older release's, and then a second one follows.
    if let Some(Move { from, nonce }) = header.moving {
        let keys = [&secrets.keys(&from)?.data, &secrets.keys(&header.key)?.data];
        store.with_views(&header.geometry, Journal::InUse, &keys, |views| {
            let survey = Reader::new(&header.geometry, views).survey()?;
            if secrets.id(header.key.signer, header.key.index, &nonce, &survey)? != header.key.id {
                return Err(Error::ChangedContent);
            }
            copy(&header.geometry, views, &survey)
        })?;
        header.moving = None;
        store.write_header(&header.seal(secrets)?)?;
    }
    if !secrets.is_current(&header.key) {
        header = start_move(store, secrets, &header)?;
        store.write_header(&header.seal(secrets)?)?;
    }
    Ok((header, Some(origin).filter(|it| !secrets.is_current(it))))
}

/// Moves the data under `old`, and returns the header that ends the move. It writes nothing until
/// it has found every sector to be authentic.
fn start_move(store: &impl Store, secrets: &Secrets, old: &Header) -> Result<Header, Error> {
    let (geometry, old_key) = (old.geometry, secrets.keys(&old.key)?.data);
    let survey = store.with_views(&geometry, Journal::InUse, &[&old_key], |views| {
        Reader::new(&geometry, views).survey()
    })?;
    let nonce = store.random()?;
    let key = secrets.name(&nonce, &survey)?;
    let moving = Header { geometry, key, moving: Some(Move { from: old.key, nonce }) };
    store.write_header(&moving.seal(secrets)?)?;
    let keys = [&old_key, &secrets.keys(&key)?.data];
    store.with_views(&geometry, Journal::InUse, &keys, |views| copy(&geometry, views, &survey))?;
    Ok(Header { moving: None, ..moving })
}

/// Writes through the second view what is not yet under its key, and only what `survey` has seen.
fn copy(geometry: &Geometry, views: &[impl View], survey: &Survey) -> Result<(), Error> {
    let (mut reader, mut buffer) = (Reader::new(geometry, views), Buffer::new(CHUNK_SIZE)?);
    for (at, length) in chunks(geometry.capacity()) {
        let chunk = &mut buffer[..length];
        let is_moved = reader.read(at, chunk)? == Some(1);
        survey.confirm(at, chunk)?;
        // The first chunk is written in any case, so that Linux clears the journal, which may still
        // hold sectors under the old key.
        if !is_moved || at == 0 {
            views[1].write(at, chunk)?;
        }
    }
    views[1].flush()
}

/// Reads data in which each sector may be under the key of any of the views.
struct Reader<'a, V> {
    geometry: &'a Geometry,
    views: &'a [V],
    /// The view that served last. It is tried first, since Linux logs each failure.
    likely: usize,
}

impl<'a, V: View> Reader<'a, V> {
    fn new(geometry: &'a Geometry, views: &'a [V]) -> Self {
        Self { geometry, views, likely: 0 }
    }

    fn survey(mut self) -> Result<Survey, Error> {
        Survey::take(self.geometry.capacity(), |at, chunk| self.read(at, chunk).map(drop))
    }

    /// Fills `buffer`, and returns the number of the view that served all of it, if one did.
    fn read(&mut self, at: u64, buffer: &mut [u8]) -> Result<Option<usize>, Error> {
        for number in (0..self.views.len()).map(|step| (self.likely + step) % self.views.len()) {
            if self.views[number].read(at, buffer)? {
                self.likely = number;
                return Ok(Some(number));
            }
        }
        let sector_size = self.geometry.sector_size() as usize;
        match buffer.len() / sector_size / 2 * sector_size {
            0 => Err(Error::ChangedSector(at)),
            half => {
                let (first, second) = buffer.split_at_mut(half);
                self.read(at, first)?;
                self.read(at + half as u64, second).and(Ok(None))
            }
        }
    }
}
