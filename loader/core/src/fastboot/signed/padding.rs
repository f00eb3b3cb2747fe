//! The bytes around a verified image and its vbmeta, which no signature covers.

use alloc::vec::Vec;
use core::ops::Range;

use avb::{Claims, Footer};

use super::uncovered;
use crate::Result;

const HEADER_SIZE: usize = 256;
/// The header's fields for the size of the authentication block, and for the offset and the size of
/// the hash and of the signature in that block.
const AUTHENTICATION_SIZE: usize = 12;
const SPANS: [[usize; 2]; 2] = [[32, 40], [48, 56]];

/// Demands that `expected` accepts the offset and the value of each byte of `image` in `range`.
fn check(image: &[u8], range: Range<usize>, expected: impl Fn(usize, u8) -> bool) -> Result {
    let mut bytes = image.iter().enumerate().take(range.end).skip(range.start);
    bytes.find(|&(at, &byte)| !expected(at, byte)).map_or(Ok(()), |it| Err(uncovered(it.0 as u64)))
}

/// Demands that `image` has only zeroes from `start` on.
pub(super) fn check_rest(image: &[u8], start: usize) -> Result {
    check(image, start..image.len(), |_, byte| byte == 0)
}

/// Demands that the verified vbmeta at `start` has only zeroes beside its hash and its signature.
/// Returns where it ends.
pub(super) fn check_vbmeta(image: &[u8], start: usize) -> Result<usize> {
    let vbmeta = Claims::parse(&image[start..])?.as_bytes();
    let field =
        |at: usize| vbmeta[at..].first_chunk().map_or(0, |it| u64::from_be_bytes(*it)) as usize;
    let block = start + HEADER_SIZE;
    let used =
        SPANS.map(|[offset, size]| block + field(offset)..block + field(offset) + field(size));
    check(image, block..block + field(AUTHENTICATION_SIZE), |at, byte| {
        byte == 0 || used.iter().any(|span| span.contains(&at))
    })?;
    Ok(start + vbmeta.len())
}

/// Demands that the `size` signed bytes are followed only by zeroes, the verified vbmeta, and a
/// footer that says no more than where those are.
pub(super) fn check_footer(image: &[u8], size: usize) -> Result {
    let start = Footer::locate(image, image.len() as u64)?.start as usize;
    let (end, footer) = (check_vbmeta(image, start)?, image.len() - Footer::SIZE);
    check(image, size..footer, |at, byte| byte == 0 || (start..end).contains(&at))?;

    let mut expected = Vec::from(b"AVBf\0\0\0\x01\0\0\0\0");
    expected.extend([size, start, end - start].map(|it| (it as u64).to_be_bytes()).as_flattened());
    expected.resize(Footer::SIZE, 0);
    check(image, footer..image.len(), |at, byte| byte == expected[at - footer])
}
