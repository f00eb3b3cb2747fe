//! The system's libfdt, as an oracle: tests compare `dtbo_apply` with it. Nothing that ships links
//! it.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_int};

mod sys {
    include!(concat!(env!("OUT_DIR"), "/libfdt.rs"));
}

/// libfdt's name for an error, such as `FDT_ERR_NOTFOUND`.
pub type Error = String;

/// Room for a blob, at the 8-byte alignment that libfdt demands.
struct Buffer(Vec<u64>);

impl Buffer {
    /// A copy of `blob` that has passed `fdt_check_full`.
    fn checked(blob: &[u8]) -> Result<Self, Error> {
        let mut padded = blob.to_vec();
        // Some versions read the header before they compare its size with the buffer's.
        padded.resize(blob.len().max(64).next_multiple_of(8), 0);
        let buffer = Self(padded.as_chunks().0.iter().copied().map(u64::from_ne_bytes).collect());
        // SAFETY: The buffer holds a whole header and at least `blob.len()` bytes.
        status(unsafe { sys::fdt_check_full(buffer.0.as_ptr().cast(), blob.len()) })?;
        Ok(buffer)
    }
}

/// Runs `fdt_check_full`.
pub fn check(blob: &[u8]) -> Result<(), Error> {
    Buffer::checked(blob).map(drop)
}

/// Runs `fdt_overlay_apply` on copies, and returns the packed result.
pub fn apply(base: &[u8], overlay: &[u8]) -> Result<Vec<u8>, Error> {
    let room = 4 * (base.len() + overlay.len()).next_multiple_of(8) + 65536;
    let size = c_int::try_from(room).map_err(|error| error.to_string())?;
    let (base, mut overlay) = (Buffer::checked(base)?, Buffer::checked(overlay)?);
    let mut merged = Buffer(vec![0; room / 8]);
    let tree = merged.0.as_mut_ptr().cast();
    // SAFETY: `base` lies within its buffer, and `tree` has `size` bytes.
    status(unsafe { sys::fdt_open_into(base.0.as_ptr().cast(), tree, size) })?;
    // SAFETY: Both blobs lie within their buffers, which are ours to change.
    status(unsafe { sys::fdt_overlay_apply(tree, overlay.0.as_mut_ptr().cast()) })?;
    // SAFETY: The tree still lies within its buffer.
    status(unsafe { sys::fdt_pack(tree) })?;

    let mut bytes: Vec<u8> = merged.0.into_iter().flat_map(u64::to_ne_bytes).collect();
    bytes.truncate(u32::from_be_bytes([bytes[4], bytes[5], bytes[6], bytes[7]]) as usize);
    Ok(bytes)
}

fn status(code: c_int) -> Result<(), Error> {
    if code >= 0 {
        return Ok(());
    }
    // SAFETY: `fdt_strerror` returns a static string for any number.
    Err(unsafe { CStr::from_ptr(sys::fdt_strerror(code)) }.to_string_lossy().into_owned())
}
