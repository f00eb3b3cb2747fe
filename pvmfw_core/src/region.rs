//! Range arithmetic, written once.

use alloc::vec::Vec;
use core::fmt;
use core::ops::Range;

use crate::{Cause, Reason, Refusal};

/// A range of addresses that is not empty and does not wrap. It may still lie anywhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Region {
    start: u64,
    end: u64,
}

/// The firmware's binary and its config data.
pub(crate) const IMAGE: Region = Region { start: linker::IMAGE.start, end: linker::IMAGE.end };
/// The image and its scratch memory.
pub(crate) const FIRMWARE: Region = Region { start: linker::IMAGE.start, end: linker::SCRATCH.end };
/// Everything above the firmware that it can map.
pub(crate) const MAPPABLE: Region = Region { start: linker::RAM_START, end: linker::ADDRESS_LIMIT };
/// The architecture's 52 bits of physical address.
pub(crate) const ADDRESS_SPACE: Region = Region { start: 0, end: 1 << 52 };

impl Region {
    pub fn new(start: u64, size: u64) -> Option<Self> {
        Self::between(start, start.checked_add(size)?)
    }

    pub fn between(start: u64, end: u64) -> Option<Self> {
        (start < end).then_some(Self { start, end })
    }

    pub fn start(self) -> u64 {
        self.start
    }

    pub fn end(self) -> u64 {
        self.end
    }

    pub fn size(self) -> u64 {
        self.end.abs_diff(self.start)
    }

    /// What follows the first `size` bytes, if anything does.
    pub fn behind(self, size: u64) -> Option<Self> {
        Self::between(self.start.checked_add(size)?, self.end)
    }

    pub fn range(self) -> Range<u64> {
        self.start..self.end
    }

    /// The start and the size, as a `reg` property has them.
    pub fn reg(self) -> [u64; 2] {
        [self.start, self.size()]
    }

    pub fn contains(self, other: Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.start < other.end && other.start < self.end
    }

    pub fn is_aligned(self, unit: u64) -> bool {
        self.start.is_multiple_of(unit) && self.end.is_multiple_of(unit)
    }
}

impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}..{:#x}", self.start, self.end)
    }
}

/// Why an [`AddressMap`] does not take a region.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Conflict {
    #[error("{0} is empty or wraps around")]
    Empty(&'static str),
    #[error("{0} at {1} is not inside {2} at {3}")]
    Outside(&'static str, Region, &'static str, Region),
    #[error("{0} at {1} overlaps {2} at {3}")]
    Overlap(&'static str, Region, &'static str, Region),
}

impl Conflict {
    pub fn cause(&self) -> Cause {
        match self {
            Self::Empty(_) => Cause::RangeEmpty,
            Self::Outside(..) => Cause::RangeOutside,
            Self::Overlap(..) => Cause::RangeOverlap,
        }
    }

    pub fn refusal(&self, reason: Reason) -> Refusal {
        Refusal::with_cause(reason, self.cause(), format_args!("{self}"))
    }
}

/// Named regions that lie within one bound and apart from each other.
pub(crate) struct AddressMap {
    name: &'static str,
    bound: Region,
    taken: Vec<(&'static str, Region)>,
}

impl AddressMap {
    /// A map in which the firmware is taken already.
    pub fn new(name: &'static str, bound: Region) -> Self {
        Self { name, bound, taken: alloc::vec![("the firmware", FIRMWARE)] }
    }

    pub fn take(&mut self, name: &'static str, region: Option<Region>) -> Result<Region, Conflict> {
        let region = region.ok_or(Conflict::Empty(name))?;
        if let Some(&(owner, other)) = self.taken.iter().find(|taken| taken.1.overlaps(region)) {
            return Err(Conflict::Overlap(name, region, owner, other));
        }
        if !self.bound.contains(region) {
            return Err(Conflict::Outside(name, region, self.name, self.bound));
        }
        self.taken.push((name, region));
        Ok(region)
    }

    /// Extends a region that was taken, if it is smaller than `size`.
    pub fn grow(
        &mut self,
        name: &'static str,
        region: Region,
        size: u64,
    ) -> Result<Region, Conflict> {
        self.taken.retain(|taken| taken.1 != region);
        self.take(name, Region::new(region.start, size.max(region.size())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_touch_but_share_no_byte() {
        let mut map = AddressMap::new("all", Region::new(10, 30).unwrap());
        let middle = map.take("middle", Region::new(20, 10)).unwrap();
        for (start, size) in [(11, 10), (29, 2), (25, 1), (10, 30)] {
            assert!(matches!(map.take("x", Region::new(start, size)), Err(Conflict::Overlap(..))));
        }
        for (start, size) in [(9, 2), (39, 2), (50, 1)] {
            assert!(matches!(map.take("x", Region::new(start, size)), Err(Conflict::Outside(..))));
        }
        for (start, size) in [(12, 0), (12, u64::MAX)] {
            assert_eq!(map.take("x", Region::new(start, size)), Err(Conflict::Empty("x")));
        }
        assert!(map.take("low", Region::new(10, 10)).is_ok());
        assert_eq!(map.grow("middle", middle, 1), Ok(middle));
        assert_eq!(map.grow("middle", middle, 20).map(Region::end), Ok(40));
        assert!(map.take("late", Region::new(39, 1)).is_err());
    }
}
