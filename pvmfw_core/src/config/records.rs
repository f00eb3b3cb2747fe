//! The shape that entries 5 and 6 share: a count, that many records, then a data area.

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable};

pub(super) fn split<Record: FromBytes + Immutable>(blob: &[u8]) -> Option<(&[Record], &[u8])> {
    let (count, rest) = U32::read_from_prefix(blob).ok()?;
    <[Record]>::ref_from_prefix_with_elems(rest, count.get() as usize).ok()
}
