//! An input is parts with a mark between them, so that a mutation in one does not shift the next.

const MARK: &[u8] = b"\xf7<|>";

pub fn join(parts: &[&[u8]]) -> Vec<u8> {
    parts.join(MARK)
}

pub fn split(data: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start: usize = 0;
    let ends = memchr::memmem::find_iter(data, MARK).chain([data.len()]);
    ends.map(move |end| &data[std::mem::replace(&mut start, end + MARK.len())..end])
}

/// The first `N` parts. Those that are missing are empty.
pub fn parts<const N: usize>(data: &[u8]) -> [&[u8]; N] {
    let mut all = split(data);
    std::array::from_fn(|_| all.next().unwrap_or_default())
}

/// `N` bytes from `at` on, with zeroes for those that are missing.
pub fn array<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|n| bytes.get(at + n).copied().unwrap_or(0))
}

/// The little-endian u32 at `at`.
pub fn word(bytes: &[u8], at: usize) -> usize {
    u32::from_le_bytes(array(bytes, at)) as usize
}

pub fn words(all: &[u32]) -> Vec<u8> {
    all.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// Overwrites a field, if all of it is there.
pub fn put(bytes: &mut [u8], at: usize, value: &[u8]) {
    if let Some(field) = bytes.get_mut(at..).and_then(|rest| rest.get_mut(..value.len())) {
        field.copy_from_slice(value);
    }
}

pub fn padded(bytes: &[u8], size: usize) -> Vec<u8> {
    let mut all: Vec<u8> = bytes.into();
    all.resize(size, 0);
    all
}

pub fn crc32(bytes: &[u8]) -> [u8; 4] {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum().to_le_bytes()
}

pub fn sha256(bytes: &[u8]) -> Vec<u8> {
    avb::Hasher::new(avb::HashAlgorithm::Sha256, bytes).finish()
}
