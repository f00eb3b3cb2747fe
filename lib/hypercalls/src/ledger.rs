//! The record of the pages that are open to the host, so that each is closed again.

use alloc::vec::Vec;
use core::cell::Cell;
use core::ops::Range;

use crate::backend::{Opened, PageCalls};
use crate::{Conduit, Error};

/// The pages that one pair of calls has opened.
pub struct Ledger {
    /// Without these calls, no page needs to be opened.
    calls: Option<PageCalls>,
    is_needed: Cell<bool>,
    /// The pages of each call, in the order in which they were opened.
    runs: Cell<Vec<Range<u64>>>,
}

impl Ledger {
    pub fn new(calls: Option<PageCalls>) -> Self {
        Self { calls, is_needed: true.into(), runs: Cell::default() }
    }

    /// Opens each granule that `range` touches, unless that is open already. Neighbours are opened
    /// together.
    #[inline(never)]
    pub fn open(&self, conduit: &dyn Conduit, range: Range<u64>) -> Result<(), Error> {
        let Some(calls) = &self.calls else { return Ok(()) };
        let is_open = |page| self.with_runs(|runs| runs.iter().any(|run| run.contains(&page)));
        let mut start = range.start & calls.granule.wrapping_neg();
        while start < range.end && self.is_needed.get() {
            let mut end = start;
            while end < range.end && !is_open(end) {
                end = end.saturating_add(calls.granule);
            }
            if start < end {
                match (calls.open)(calls, conduit, start..end)? {
                    Opened::Yes => self.with_runs(|runs| runs.push(start..end)),
                    Opened::Already => {}
                    Opened::NotNeeded => self.is_needed.set(false),
                }
            }
            // The page at `end` is open, or behind the range.
            start = end.saturating_add(calls.granule);
        }
        Ok(())
    }

    /// Like [`open`](Self::open), in a ledger that is never closed. Its record of a device then
    /// takes the same room whatever the device's size.
    pub fn open_for_good(&self, conduit: &dyn Conduit, range: Range<u64>) -> Result<(), Error> {
        self.open(conduit, range)?;
        self.with_runs(|runs| {
            if let [.., before, last] = &mut runs[..]
                && before.end == last.start
            {
                before.end = last.end;
                runs.pop();
            }
        });
        Ok(())
    }

    /// Closes the runs in reverse order, but for the one that has the address `keep` in it.
    pub fn close(&self, conduit: &dyn Conduit, keep: Option<u64>) -> Result<(), Error> {
        let Some(calls) = &self.calls else { return Ok(()) };
        for run in self.runs.take().iter().rev() {
            if !keep.is_some_and(|address| run.contains(&address)) {
                (calls.close)(calls, conduit, run.clone())?;
            }
        }
        Ok(())
    }

    /// A `RefCell` would do, but would bring a panic into the firmware.
    fn with_runs<T>(&self, action: impl FnOnce(&mut Vec<Range<u64>>) -> T) -> T {
        let mut runs = self.runs.take();
        let result = action(&mut runs);
        self.runs.set(runs);
        result
    }
}
