//! pKVM's calls for shared memory and the MMIO guard, which GenieZone has too.

use core::ops::{Range, RangeInclusive};

use super::{Backend, Opened, PageCalls, Sharing};
use crate::{Conduit, Error, call};

/// A call's number, and its name for an error.
struct Call(u32, &'static str);

const GRANULE: Call = Call(0xc600_0002, "granule size");
const SHARE: Call = Call(0xc600_0003, "share");
const UNSHARE: Call = Call(0xc600_0004, "unshare");
const GUARD_INFO: Call = Call(0xc600_0005, "MMIO guard info");
const GUARD_ENROL: Call = Call(0xc600_0006, "MMIO guard enrol");
const GUARD_MAP: Call = Call(0xc600_0007, "MMIO guard map");
const GUARD_UNMAP: Call = Call(0xc600_0008, "MMIO guard unmap");

const NOT_SUPPORTED: i32 = -1;
/// From the smallest page size of arm64 to the largest.
const GRANULES: RangeInclusive<u64> = 4096..=65536;

/// Probes each call, since no Linux has them all, and enrols in the MMIO guard if there is one.
/// `no_guard` is the answer to the enrolment by which this hypervisor may say that it needs none.
#[inline(never)]
pub fn probe(conduit: &dyn Conduit, no_guard: Option<i32>) -> Result<Backend, Error> {
    let mut backend = Backend::UNPROTECTED;
    let shared = GRANULE.ask_granule(conduit)?;
    if let Some(granule) = shared {
        backend.sharing =
            Sharing::OnRequest(PageCalls { granule, handle: 0, open: share, close: unshare });
    }
    if let Some(granule) = GUARD_INFO.ask_granule(conduit)?.or(shared) {
        let open = match GUARD_ENROL.status(conduit, 0) {
            0 => map,
            NOT_SUPPORTED => map_without_enrolment,
            status if Some(status) == no_guard => return Ok(backend),
            status => return Err(Error::Call(GUARD_ENROL.1, status)),
        };
        backend.guard = Some(PageCalls { granule, handle: 0, open, close: unmap });
    }
    Ok(backend)
}

/// Whether the guard says what its granule is. Android's does, and mainline Linux has no such call.
pub fn has_guard_info(conduit: &dyn Conduit) -> bool {
    GUARD_INFO.status(conduit, 0) > 0
}

fn share(calls: &PageCalls, conduit: &dyn Conduit, pages: Range<u64>) -> Result<Opened, Error> {
    SHARE.make(calls, conduit, pages, 0).map(|()| Opened::Yes)
}

fn unshare(calls: &PageCalls, conduit: &dyn Conduit, pages: Range<u64>) -> Result<(), Error> {
    UNSHARE.make(calls, conduit, pages, 0)
}

fn map(calls: &PageCalls, conduit: &dyn Conduit, pages: Range<u64>) -> Result<Opened, Error> {
    GUARD_MAP.make(calls, conduit, pages, 0).map(|()| Opened::Yes)
}

/// Mainline Linux defines a guard that has the map call alone, and only a try shows if it is there.
fn map_without_enrolment(
    calls: &PageCalls,
    conduit: &dyn Conduit,
    pages: Range<u64>,
) -> Result<Opened, Error> {
    match map(calls, conduit, pages) {
        Err(Error::Call(_, NOT_SUPPORTED)) => Ok(Opened::NotNeeded),
        outcome => outcome,
    }
}

fn unmap(calls: &PageCalls, conduit: &dyn Conduit, pages: Range<u64>) -> Result<(), Error> {
    // Android 13 answers -1 when it succeeds.
    GUARD_UNMAP.make(calls, conduit, pages, NOT_SUPPORTED)
}

impl Call {
    /// Every result fits 32 bits, and Android 13 sets no more than those.
    fn status(&self, conduit: &dyn Conduit, argument: u64) -> i32 {
        call(conduit, self.0, argument)[0] as i32
    }

    /// Makes the call for each granule. It must answer 0 or `also_good`.
    #[inline(never)]
    fn make(
        &self,
        calls: &PageCalls,
        conduit: &dyn Conduit,
        mut pages: Range<u64>,
        also_good: i32,
    ) -> Result<(), Error> {
        while !pages.is_empty() {
            let status = self.status(conduit, pages.start);
            if status != 0 && status != also_good {
                return Err(Error::Call(self.1, status));
            }
            pages.start = pages.start.saturating_add(calls.granule);
        }
        Ok(())
    }

    fn ask_granule(&self, conduit: &dyn Conduit) -> Result<Option<u64>, Error> {
        match self.status(conduit, 0) {
            NOT_SUPPORTED => Ok(None),
            size => (u64::try_from(size).ok())
                .filter(|size| size.is_power_of_two() && GRANULES.contains(size))
                .map(Some)
                .ok_or(Error::Call(self.1, size)),
        }
    }
}
