//! Joins byte strings so that no byte can move from one to the next: each follows its size, in 8
//! bytes, big-endian.

pub(crate) fn join<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    parts.into_iter().flat_map(|part| [&(part.len() as u64).to_be_bytes(), part].concat()).collect()
}

/// The first `N` parts, and the bytes behind them.
pub(crate) fn split<const N: usize>(mut rest: &[u8]) -> Option<([&[u8]; N], &[u8])> {
    let mut parts: [&[u8]; N] = [&[]; N];
    for part in &mut parts {
        let (size, behind) = rest.split_first_chunk()?;
        (*part, rest) = behind.split_at_checked(u64::from_be_bytes(*size).try_into().ok()?)?;
    }
    Some((parts, rest))
}
