//! Android's images. Only verified bytes are parsed, unless the device is unlocked.

mod boot;
mod dtbo;
mod kernel;

use alloc::vec::Vec;
use core::ops::Range;

pub use self::boot::{Boot, VendorBoot};
pub use self::dtbo::overlays;
pub use self::kernel::place;
use crate::Result;

/// The size of an image by its own header, for one that no descriptor covers.
pub(crate) fn declared_size(head: &[u8]) -> Option<u64> {
    let sections = Boot::sections(head).or_else(|_| VendorBoot::sections(head)).ok();
    sections.and_then(|all| Some(all.last()?.end)).or_else(|| dtbo::size(head))
}

fn bytes(image: &[u8], range: Range<u64>) -> Result<&[u8]> {
    image.get(range.start as usize..range.end as usize).ok_or_else(|| fault!("it is cut short"))
}

fn array<const N: usize>(image: &[u8], at: u64) -> Result<[u8; N]> {
    Ok(bytes(image, at..at + N as u64)?.try_into().unwrap_or([0; N]))
}

/// A little-endian u32, widened so that sums of a few cannot wrap.
fn word(image: &[u8], at: u64) -> Result<u64> {
    Ok(u32::from_le_bytes(array(image, at)?).into())
}

/// Sections whose sizes are at these offsets. Each starts on a page, after a header of `header` bytes.
fn lay_out(image: &[u8], header: u64, page: u64, sizes: &[u64]) -> Result<Vec<Range<u64>>> {
    demand!(page.is_power_of_two() && page >= 2048, "its page size is {page}");
    let mut end = header;
    let next = |&at: &u64| {
        let start = end.next_multiple_of(page);
        end = start + word(image, at)?;
        // An empty section needs no padding before it.
        Ok(if end == start { 0..0 } else { start..end })
    };
    let mut sections = sizes.iter().map(next).collect::<Result<Vec<_>>>()?;
    // One more, which covers them all.
    sections.push(0..sections.iter().fold(header, |end, it| end.max(it.end)));
    Ok(sections)
}
