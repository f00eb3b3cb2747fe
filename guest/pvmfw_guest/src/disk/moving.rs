//! Moves the data from an older release's keys to this release's, in place.

use super::Error;
use super::content::{Buffer, CHUNK_SIZE, Survey, chunks};
use super::geometry::Geometry;
use super::header::{Header, Move};
use super::keys::Secrets;
use super::steps::{Journal, Store, View};
use crate::Danger;

/// The most bad sectors that a move gives up. One bad block of tags costs 86. More are an outage, an
/// attack or a host that fails large reads as a whole, and can be brought back.
const MOST_LOST: usize = 128;
/// The same under [`Danger::ManyBadSectors`]. Their offsets are held in memory.
const MOST_LOST_IF_ALLOWED: usize = 1 << 20;

/// Moves the data under `old`. Returns the header that ends the move, and the offsets of the sectors
/// that it has given up. It writes nothing until it has read all of the data.
pub(super) fn start(
    store: &impl Store,
    secrets: &Secrets,
    old: &Header,
) -> Result<(Header, Vec<u64>), Error> {
    let (geometry, old_key) = (old.geometry, secrets.keys(&old.key)?.data);
    let survey = store.with_views(&geometry, Journal::InUse, &[&old_key], |views| {
        Reader::new(&geometry, views, secrets).steady_survey()
    })?;
    let nonce = store.random()?;
    let key = secrets.name(&nonce, &survey)?;
    let moving = Header { geometry, key, moving: Some(Move { from: old.key, nonce }) };
    store.write_header(&moving.seal(secrets)?)?;
    let keys = [&old_key, &secrets.keys(&key)?.data];
    store.with_views(&geometry, Journal::InUse, &keys, |views| {
        Reader::new(&geometry, views, secrets).copy(&survey)
    })?;
    Ok((Header { moving: None, ..moving }, survey.lost))
}

/// Like [`start`], for the move in `header`, which was cut short.
pub(super) fn finish(
    store: &impl Store,
    secrets: &Secrets,
    header: &Header,
    Move { from, nonce }: Move,
) -> Result<(Header, Vec<u64>), Error> {
    let Header { geometry, key, .. } = *header;
    let keys = [&secrets.keys(&from)?.data, &secrets.keys(&key)?.data];
    store.with_views(&geometry, Journal::InUse, &keys, |views| {
        let mut reader = Reader::new(&geometry, views, secrets);
        let survey = reader.steady_survey()?;
        if secrets.id(key.signer, key.index, &nonce, &survey)? != key.id
            && !secrets.allows(Danger::UnverifiedMove)
        {
            return Err(Error::ChangedDuringMove);
        }
        reader.copy(&survey)?;
        Ok((Header { geometry, key, moving: None }, survey.lost))
    })
}

/// Reads data in which each sector may be under the key of any of the views, or of none.
struct Reader<'a, V> {
    geometry: &'a Geometry,
    views: &'a [V],
    /// The view that served last. It is tried first, since Linux logs each failure.
    likely: usize,
    most_lost: usize,
}

impl<'a, V: View> Reader<'a, V> {
    fn new(geometry: &'a Geometry, views: &'a [V], secrets: &Secrets) -> Self {
        let is_allowed = secrets.allows(Danger::ManyBadSectors);
        // A small disk must not be given up whole, as it would be under a header from a backup.
        let half = (geometry.capacity() / geometry.sector_size() / 2) as usize;
        let most_lost = if is_allowed { MOST_LOST_IF_ALLOWED } else { MOST_LOST.min(half) };
        Self { geometry, views, likely: 0, most_lost }
    }

    /// A survey in which a sector counts as lost only if it was bad in the survey before too, so
    /// that a fault which passes loses nothing.
    fn steady_survey(&mut self) -> Result<Survey, Error> {
        let mut before = Vec::new();
        for _ in 0..3 {
            let survey = Survey::take(self.geometry.capacity(), |at, chunk, lost| {
                self.read(at, chunk, lost).map(drop)
            })?;
            if survey.lost.iter().all(|at| before.binary_search(at).is_ok()) {
                return Ok(survey);
            }
            before = survey.lost;
        }
        Err(Error::Unsteady)
    }

    /// Writes through the second view what is not yet under its key, and only what `survey` has seen.
    /// A lost sector is left as it is, and so stays an error.
    fn copy(&mut self, survey: &Survey) -> Result<(), Error> {
        let (mut buffer, sector_size) = (Buffer::new(CHUNK_SIZE)?, self.geometry.sector_size());
        for (at, length) in chunks(self.geometry.capacity()) {
            let (chunk, mut bad) = (&mut buffer[..length], Vec::new());
            let is_moved = self.read(at, chunk, &mut bad)? == Some(1);
            let lost = survey.lost_in(at);
            // One that has come back is not part of the data that the new keys were made for.
            lost.iter().for_each(|it| chunk[(it - at) as usize..][..sector_size as usize].fill(0));
            if !bad.iter().all(|it| lost.contains(it)) || !survey.has_seen(at, chunk) {
                return Err(Error::ChangedDuringMove);
            }
            // The first chunk is written in any case, so that Linux clears the journal, which may
            // still hold sectors under the old key.
            if is_moved && at != 0 {
                continue;
            }
            let starts = [at].into_iter().chain(lost.iter().map(|it| it + sector_size));
            let ends = lost.iter().copied().chain([at + length as u64]);
            for (start, end) in starts.zip(ends).filter(|(start, end)| start < end) {
                self.views[1].write(start, &chunk[(start - at) as usize..(end - at) as usize])?;
            }
        }
        self.views[1].flush()
    }

    /// Fills `buffer`, and returns the number of the view that served all of it, if one did. A sector
    /// that no view serves is zero, and its offset is added to `lost`.
    fn read(
        &mut self,
        at: u64,
        buffer: &mut [u8],
        lost: &mut Vec<u64>,
    ) -> Result<Option<usize>, Error> {
        for number in (0..self.views.len()).map(|step| (self.likely + step) % self.views.len()) {
            if self.views[number].read(at, buffer)? {
                self.likely = number;
                return Ok(Some(number));
            }
        }
        let sector_size = self.geometry.sector_size() as usize;
        match buffer.len() / sector_size / 2 * sector_size {
            0 if lost.len() == self.most_lost => return Err(Error::ManyBadSectors(self.most_lost)),
            0 => {
                buffer.fill(0);
                lost.push(at);
            }
            half => {
                let (first, second) = buffer.split_at_mut(half);
                self.read(at, first, lost)?;
                self.read(at + half as u64, second, lost)?;
            }
        }
        Ok(None)
    }
}
