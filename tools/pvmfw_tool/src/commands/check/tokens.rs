//! The tokens of a host that has put each device where its tree says. What the boot asks about
//! first is taken to be so, and every later answer must agree with it, as a hypervisor's would.

use std::ops::Range;

use anyhow::{Result, ensure};
use linker::PAGE_SIZE;

/// The boot asks about each page, so a size without a limit would be a wait without one.
const MAX_GIB: u64 = 16;

/// A pvIOMMU's ID and one of its streams.
type Stream = (u32, u32);

#[derive(Default)]
pub struct HonestTokens {
    /// The numbers of the VM's pages, and of the physical page behind the first.
    runs: Vec<(Range<u64>, u64)>,
    streams: Vec<(Stream, (u64, u64))>,
    asked: u64,
}

impl HonestTokens {
    /// A hypervisor maps whole pages, and each physical page to one place.
    pub fn confirms_address(&mut self, address: u64, physical: u64) -> Result<bool> {
        self.asked += PAGE_SIZE;
        ensure!(
            self.asked <= MAX_GIB << 30,
            "--assume-tokens takes {MAX_GIB} GiB of devices at most"
        );
        if address % PAGE_SIZE != physical % PAGE_SIZE {
            return Ok(false);
        }
        let (page, frame) = (address / PAGE_SIZE, physical / PAGE_SIZE);
        let end = |pages: &Range<u64>, first: u64| first + (pages.end - pages.start);
        for (pages, first) in &self.runs {
            if pages.contains(&page) {
                return Ok(first + (page - pages.start) == frame);
            }
            if (*first..end(pages, *first)).contains(&frame) {
                return Ok(false);
            }
        }
        match self.runs.last_mut() {
            Some((pages, first)) if (pages.end, end(pages, *first)) == (page, frame) => {
                pages.end += 1;
            }
            _ => self.runs.push((page..page + 1, frame)),
        }
        Ok(true)
    }

    /// A stream leads to one physical stream.
    pub fn confirms_stream(&mut self, stream: Stream, physical: (u64, u64)) -> bool {
        if let Some((_, known)) = self.streams.iter().find(|(other, _)| *other == stream) {
            return *known == physical;
        }
        self.streams.push((stream, physical));
        true
    }
}
