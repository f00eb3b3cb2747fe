//! What is read and written, and in which order, to make a disk and to open it.

use super::content::{Buffer, CHUNK_SIZE, Survey, chunks};
use super::geometry::{Geometry, HEADER_ROOM, SectorSize};
use super::header::{Block, Header, UNFINISHED, ZEROES};
use super::keys::{DataKey, KeyName, Secrets};
use super::{Error, moving};

/// The host's disk, and what else the host may choose.
pub(super) trait Store {
    type View: View;

    fn size(&self) -> u64;

    fn random(&self) -> Result<[u8; 32], Error>;

    fn read_header(&self) -> Result<Block, Error>;

    /// Whether these bytes of the host's disk are all zero.
    fn is_zero(&self, at: u64, size: u64) -> Result<bool, Error>;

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
    /// Returns whether all of the sectors can be read and are authentic. If not, `buffer` holds
    /// nothing of use.
    fn read(&self, at: u64, buffer: &mut [u8]) -> Result<bool, Error>;

    fn write(&self, at: u64, bytes: &[u8]) -> Result<(), Error>;

    /// Returns once all writes would survive a power cut.
    fn flush(&self) -> Result<(), Error>;
}

/// Whether the disk holds nothing, given its first block. Zeroes there prove little: Btrfs starts
/// with them, and so does a data disk that has lost its header.
fn is_blank(store: &impl Store, first: &Block) -> Result<bool, Error> {
    const SAMPLES: u64 = 64;
    if first.starts_with(UNFINISHED) {
        return Ok(true);
    }
    let (size, end) = (store.size(), store.size().min(1 << 20));
    let sample = |number| (size / HEADER_ROOM * number / SAMPLES * HEADER_ROOM, HEADER_ROOM);
    let mut places = [(0, end), (size - end, end)].into_iter().chain((0..SAMPLES).map(sample));
    places.try_fold(*first == ZEROES, |is_so, (at, size)| Ok(is_so && store.is_zero(at, size)?))
}

/// The disk's header, if it is one of this guest's.
pub(super) fn examine(store: &impl Store, secrets: &Secrets) -> Result<Header, Error> {
    let first = store.read_header()?;
    if is_blank(store, &first)? { Err(Error::Blank) } else { Header::verify(&first, secrets) }
}

/// Makes a data disk, which starts with the `old` data of some size and is zero behind that. Returns
/// its capacity. The header comes last, so after a power cut the disk counts as blank.
pub(super) fn create<S: Store>(
    store: &S,
    secrets: &Secrets,
    sector_size: SectorSize,
    may_destroy: bool,
    old: Option<(&S::View, u64)>,
) -> Result<u64, Error> {
    let geometry = Geometry::new(store.size(), sector_size)?;
    let (room, needed) = (geometry.capacity(), old.map_or(0, |(_, size)| size));
    if !may_destroy && !is_blank(store, &store.read_header()?)? {
        return Err(Error::NotBlank);
    }
    if room < needed {
        return Err(Error::NoRoom { room, needed });
    }
    let read_old = |at, chunk: &mut [u8]| match old {
        Some((view, _)) if view.read(at, chunk)? => Ok(()),
        _ => Err(Error::OldDisk(at)),
    };
    let survey = Survey::take(needed, |at, chunk, _| read_old(at, chunk))?;
    let key = secrets.name(&store.random()?, &survey)?;

    let mut mark = ZEROES;
    mark[..UNFINISHED.len()].copy_from_slice(UNFINISHED);
    store.write_header(&mark)?;
    store.with_views(&geometry, Journal::New, &[&secrets.keys(&key)?.data], |views| {
        let mut buffer = Buffer::new(CHUNK_SIZE)?;
        for (at, length) in chunks(room) {
            let old_length = needed.saturating_sub(at).min(length as u64) as usize;
            let (copied, zeroes) = buffer[..length].split_at_mut(old_length);
            if !copied.is_empty() {
                read_old(at, copied)?;
                survey.has_seen(at, copied).then_some(()).ok_or(Error::ChangedContent)?;
            }
            zeroes.fill(0);
            views[0].write(at, &buffer[..length])?;
        }
        views[0].flush()
    })?;
    store.write_header(&Header { geometry, key, moving: None }.seal(secrets)?)?;
    Ok(room)
}

/// A disk whose data is all under this release's secret.
#[derive(Debug)]
pub(super) struct Settled {
    pub header: Header,
    /// The keys that the data came from, if they are another release's.
    pub origin: Option<KeyName>,
    /// The offsets of the sectors that the move has given up.
    pub lost: Vec<u64>,
}

/// Brings all of the data under this release's secret.
pub(super) fn settle(store: &impl Store, secrets: &Secrets, floor: u64) -> Result<Settled, Error> {
    let (mut header, mut lost) = (examine(store, secrets)?, Vec::new());
    let origin = header.moving.map_or(header.key, |it| it.from);
    secrets.admit(origin.signer)?;
    if origin.index < floor {
        return Err(Error::BelowFloor { index: origin.index, floor });
    }
    if store.size() < header.geometry.size() {
        return Err(Error::Truncated { size: store.size(), needed: header.geometry.size() });
    }

    // A move that was cut short may have been an older release's, and then a second one follows.
    if let Some(unfinished) = header.moving {
        (header, lost) = moving::finish(store, secrets, &header, unfinished)?;
        store.write_header(&header.seal(secrets)?)?;
    }
    if !secrets.is_current(&header.key) {
        (header, lost) = moving::start(store, secrets, &header)?;
        store.write_header(&header.seal(secrets)?)?;
    }
    Ok(Settled { header, origin: Some(origin).filter(|it| !secrets.is_current(it)), lost })
}
