//! Tells whether a plain dm-crypt disk was opened as it was written. It has no authentication, so
//! another key, offset or sector size gives noise and no error.

use super::geometry::UNIT;
use super::header::Block;

/// 512 random bytes have 221 values on average, with a standard deviation under 5.
const FEWEST_VALUES_IN_NOISE: usize = 180;

/// Whether the start of a disk is data: `stored` as the host has it, and `plain` once decrypted.
///
/// A sector that was never written is zero on the host, and noise under any key. Most of the others
/// must have a structure, as the start of every file system has. One would not be enough: of a disk
/// with sectors of 4096 bytes, the first 512 decrypt rightly.
pub(super) fn is_data(stored: &Block, plain: &Block) -> bool {
    let sectors = stored.chunks(UNIT as usize).zip(plain.chunks(UNIT as usize));
    let written = sectors.filter(|(stored, _)| stored.iter().any(|&byte| byte != 0));
    2 * written.clone().filter(|(_, plain)| !is_noise(plain)).count() > written.count()
}

fn is_noise(sector: &[u8]) -> bool {
    (0..=u8::MAX).filter(|value| sector.contains(value)).count() >= FEWEST_VALUES_IN_NOISE
}
