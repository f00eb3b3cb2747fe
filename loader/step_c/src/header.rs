//! The types of `pvmfw_step.h`.

use core::arch::asm;
use core::ffi::c_char;
use core::fmt::{self, Display, Write};
use core::ops::Range;
use core::slice;

pub const VERSION: u32 = 1;
pub const RESETTABLE: u64 = 1;
pub const RKP_VM: u64 = 2;
const MAX_INDEXES: usize = 64;

#[derive(Clone, Copy)]
pub enum Code {
    Ok,
    BadCall,
    BadHandover,
    BadEntry,
    BadTree,
    NoRoom,
}

/// `struct pvmfw_step`.
#[repr(C)]
pub struct Call {
    pub version: u32,
    pub mode: u32,
    pub inputs: Inputs,
    pub region_size: usize,
    pub message: [u8; 192],
}

/// The fields of `struct pvmfw_step` from `flags` to `scratch`.
#[repr(C)]
pub struct Inputs {
    pub flags: u64,
    pub handover: Bytes,
    pub code_hash: [u8; 64],
    pub authority_hash: [u8; 64],
    pub hidden: [u8; 64],
    pub security_version: u64,
    pub stored_indexes: *const Index,
    pub stored_index_count: usize,
    pub firmware: Bytes,
    pub entries: [Bytes; 3],
    pub region: Bytes,
    pub region_address: u64,
    pub tree: Bytes,
    pub scratch: Bytes,
}

/// `struct pvmfw_step_index`.
#[repr(C)]
pub struct Index {
    pub name: *const c_char,
    pub index: u64,
}

/// `struct pvmfw_step_input`, and `struct pvmfw_step_buffer`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Bytes {
    pub data: *mut u8,
    pub size: usize,
}

impl Bytes {
    /// Its addresses, unless it is null or wraps.
    fn range(self) -> Option<Range<usize>> {
        let is_valid = self.size == 0 || !self.data.is_null() && self.size <= isize::MAX as usize;
        Some(self.data.addr()..self.data.addr().checked_add(self.size).filter(|_| is_valid)?)
    }

    /// # Safety
    ///
    /// The bytes must be readable, and stay unchanged for `'a`.
    pub unsafe fn get<'a>(self) -> &'a [u8] {
        // SAFETY: The caller vouches for them.
        if self.size == 0 { &[] } else { unsafe { slice::from_raw_parts(self.data, self.size) } }
    }

    /// # Safety
    ///
    /// The bytes must be writable, and nothing else may use them for `'a`.
    pub unsafe fn get_mut<'a>(self) -> &'a mut [u8] {
        match self.size {
            0 => &mut [],
            // SAFETY: The caller vouches for them.
            size => unsafe { slice::from_raw_parts_mut(self.data, size) },
        }
    }

    /// Zeroes the bytes, in memory too.
    ///
    /// # Safety
    ///
    /// As for [`get_mut`](Self::get_mut), unless they are null or wrap.
    pub unsafe fn wipe(self) {
        if self.range().is_some() {
            // SAFETY: The caller vouches for them.
            let bytes = unsafe { self.get_mut() };
            bytes.fill(0);
            // This also keeps the compiler from dropping the write.
            clean_cache(bytes);
        }
    }
}

/// Cleans `bytes` to the point of coherency, for code that runs with its caches off.
pub fn clean_cache(bytes: &[u8]) {
    let cache_type: u64;
    // SAFETY: Reading this register has no effect.
    unsafe { asm!("mrs {}, ctr_el0", out(reg) cache_type, options(nomem, nostack)) };
    let (line, start) = (4_usize << (cache_type >> 16 & 0xf), bytes.as_ptr().expose_provenance());
    let end = if bytes.is_empty() { 0 } else { start + bytes.len() };
    for address in (start & !(line - 1)..end).step_by(line) {
        // SAFETY: Cleaning a line changes no content.
        unsafe { asm!("dc cvac, {}", in(reg) address, options(nostack)) };
    }
    // SAFETY: A barrier changes no content.
    unsafe { asm!("dsb sy", options(nostack)) };
}

impl Inputs {
    /// Checks that no pointer is null, and that nothing which is written overlaps anything else.
    /// `own` is the address of the whole structure.
    pub fn check_buffers(&self, own: usize) -> Result<(), &'static str> {
        if self.stored_index_count > MAX_INDEXES {
            return Err("there are more than 64 stored indexes");
        }
        let size = self.stored_index_count * size_of::<Index>();
        let indexes = Bytes { data: self.stored_indexes.cast_mut().cast(), size };
        let own = Bytes { data: core::ptr::without_provenance_mut(own), size: size_of::<Call>() };
        let [overlay, vm_dtbo, reference] = self.entries;
        // The first five are written. The firmware may lie in the region.
        let all = [
            self.region,
            self.handover,
            self.tree,
            self.scratch,
            own,
            indexes,
            overlay,
            vm_dtbo,
            reference,
            self.firmware,
        ];
        let range = |at: usize| all[at].range().ok_or("a buffer is NULL, or wraps");
        for first in 0..5 {
            for second in (first + 1..all.len()).filter(|&it| (first, it) != (0, all.len() - 1)) {
                let (a, b) = (range(first)?, range(second)?);
                if a.start.max(b.start) < a.end.min(b.end) {
                    return Err("two buffers overlap");
                }
            }
        }
        Ok(())
    }
}

/// The result of a call, and the caller's place for its message.
pub struct Failure<'a> {
    pub code: Code,
    /// What is left of the message's zeroed bytes.
    room: &'a mut [u8],
}

impl<'a> Failure<'a> {
    pub fn new(message: &'a mut [u8]) -> Self {
        Self { code: Code::Ok, room: message }
    }

    pub fn set(&mut self, code: Code, why: impl Display) {
        self.code = code;
        let _ = write!(self, "{why}");
    }
}

/// Keeps to printable ASCII, and always leaves a NUL at the end.
impl Write for Failure<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            let place = if self.room.len() > 1 { self.room.split_off_first_mut() } else { None };
            *place.ok_or(fmt::Error)? = if matches!(byte, b' '..=b'~') { byte } else { b'?' };
        }
        Ok(())
    }
}
