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
    /// In the order in which they were opened.
    pages: Cell<Vec<u64>>,
}

impl Ledger {
    pub fn new(calls: Option<PageCalls>) -> Self {
        Self { calls, is_needed: true.into(), pages: Cell::default() }
    }

    /// Opens each granule that `range` touches, unless that is open already.
    pub fn open(&self, conduit: &dyn Conduit, range: Range<u64>) -> Result<(), Error> {
        let Some(calls) = &self.calls else { return Ok(()) };
        let mut page = page_of(calls, range.start);
        while page < range.end && self.is_needed.get() {
            if !self.with_pages(|pages| pages.contains(&page)) {
                match (calls.open)(conduit, page)? {
                    Opened::Yes => self.with_pages(|pages| pages.push(page)),
                    Opened::NotNeeded => self.is_needed.set(false),
                }
            }
            page = page.saturating_add(calls.granule);
        }
        Ok(())
    }

    /// Closes the pages in reverse order, but for the one that has the address `keep` in it.
    pub fn close(&self, conduit: &dyn Conduit, keep: Option<u64>) -> Result<(), Error> {
        let Some(calls) = &self.calls else { return Ok(()) };
        let kept = keep.map(|address| page_of(calls, address));
        for &page in self.pages.take().iter().rev().filter(|&&page| Some(page) != kept) {
            (calls.close)(conduit, page)?;
        }
        Ok(())
    }

    /// A `RefCell` would do, but would bring a panic into the firmware.
    fn with_pages<T>(&self, action: impl FnOnce(&mut Vec<u64>) -> T) -> T {
        let mut pages = self.pages.take();
        let result = action(&mut pages);
        self.pages.set(pages);
        result
    }
}

fn page_of(calls: &PageCalls, address: u64) -> u64 {
    address & calls.granule.wrapping_neg()
}
