//! GBL_EFI_AVB_PROTOCOL: its layout, a [`Client`] that calls it, and a [`Provider`] that serves it.

use core::ffi::{CStr, c_char};
use core::{ptr, slice};

use loader_core::avb_ops::{AvbOps, Colour, IoError, KeyStatus, Versions};
use uefi_raw::{Guid, Status, guid};

use crate::{REVISION, check_revision, from_status, to_status};

/// The protocol's GUID.
pub const GUID: Guid = guid!("6bc66b9a-d5c9-4c02-9da9-50af198d912c");

/// The protocol's table.
#[derive(Debug)]
#[repr(C)]
#[allow(missing_docs, reason = "the names are the specification's")]
pub struct Protocol {
    pub revision: u64,
    pub validate_vbmeta_public_key: unsafe extern "efiapi" fn(
        *const Self,
        *const u8,
        usize,
        *const u8,
        usize,
        *mut u32,
    ) -> Status,
    /// Its output is a C `bool`, which we read as a byte, since a driver might write any.
    pub read_is_device_unlocked: unsafe extern "efiapi" fn(*const Self, *mut u8) -> Status,
    pub read_rollback_index: unsafe extern "efiapi" fn(*const Self, usize, *mut u64) -> Status,
    pub write_rollback_index: unsafe extern "efiapi" fn(*const Self, usize, u64) -> Status,
    pub handle_verification_result:
        unsafe extern "efiapi" fn(*const Self, *const VerificationResult) -> Status,
}

/// The argument of `handle_verification_result`.
#[derive(Debug)]
#[repr(C)]
pub struct VerificationResult {
    /// A [`Colour`].
    pub colour: u32,
    /// [`Versions`], each null or a C string.
    pub versions: [*const c_char; 6],
}

const _: () = assert!(size_of::<Protocol>() == 48 && size_of::<VerificationResult>() == 56);

/// BL2's end of the protocol. Each output starts as the answer that trusts least, in case a driver
/// does not write it.
#[derive(Debug)]
pub struct Client(*const Protocol);

impl Client {
    /// Refuses a revision that is not compatible.
    ///
    /// # Safety
    ///
    /// `protocol` must be a driver's instance, and outlive the client.
    pub unsafe fn new(protocol: *const Protocol) -> Result<Self, IoError> {
        // SAFETY: Every revision starts with this field.
        check_revision(unsafe { (*protocol).revision }).map(|()| Self(protocol))
    }
}

impl AvbOps for Client {
    fn validate_key(&self, key: &[u8], metadata: &[u8]) -> Result<KeyStatus, IoError> {
        let (mut status, size) = (KeyStatus::Invalid as u32, metadata.len());
        let metadata = if size == 0 { ptr::null() } else { metadata.as_ptr() };
        // SAFETY: The instance is valid, and so is each pointer for its size.
        from_status(unsafe {
            ((*self.0).validate_vbmeta_public_key)(
                self.0,
                key.as_ptr(),
                key.len(),
                metadata,
                size,
                &mut status,
            )
        })?;
        Ok([KeyStatus::Valid, KeyStatus::Custom]
            .get(status as usize)
            .copied()
            .unwrap_or(KeyStatus::Invalid))
    }

    fn is_unlocked(&self) -> Result<bool, IoError> {
        let mut is_unlocked = 0;
        // SAFETY: The instance is valid, and the output is ours.
        from_status(unsafe { ((*self.0).read_is_device_unlocked)(self.0, &mut is_unlocked) })?;
        Ok(is_unlocked == 1)
    }

    fn rollback_index(&self, location: usize) -> Result<u64, IoError> {
        let mut index = u64::MAX;
        // SAFETY: The instance is valid, and the output is ours.
        from_status(unsafe { ((*self.0).read_rollback_index)(self.0, location, &mut index) })?;
        Ok(index)
    }

    fn set_rollback_index(&self, location: usize, index: u64) -> Result<(), IoError> {
        // SAFETY: The instance is valid.
        from_status(unsafe { ((*self.0).write_rollback_index)(self.0, location, index) })
    }

    fn handle_result(&self, colour: Colour, versions: Versions<'_>) -> Result<(), IoError> {
        let versions = versions.map(|it| it.map_or(ptr::null(), CStr::as_ptr));
        let result = VerificationResult { colour: colour as u32, versions };
        // SAFETY: The instance is valid, and the strings outlast the call.
        from_status(unsafe { ((*self.0).handle_verification_result)(self.0, &result) })
    }
}

/// A driver's end of the protocol. Its first field is the protocol's table, so a pointer to one is
/// a pointer to the other.
#[derive(Debug)]
#[repr(C)]
pub struct Provider<T> {
    protocol: Protocol,
    ops: T,
}

/// The methods are sound for a caller that keeps to the specification: it passes the instance that
/// it was given, and pointers that are null or valid.
impl<T: AvbOps> Provider<T> {
    /// A provider that passes each call to `ops`.
    pub fn new(ops: T) -> Self {
        let protocol = Protocol {
            revision: REVISION,
            validate_vbmeta_public_key: Self::validate,
            read_is_device_unlocked: Self::read_lock,
            read_rollback_index: Self::read_index,
            write_rollback_index: Self::write_index,
            handle_verification_result: Self::handle,
        };
        Self { protocol, ops }
    }

    /// The pointer to install under [`GUID`].
    pub fn as_ptr(&self) -> *const Protocol {
        ptr::from_ref(self).cast()
    }

    /// Runs `call`, and puts what it gives in `out`.
    unsafe fn serve<V>(
        this: *const Protocol,
        out: *mut V,
        call: impl FnOnce(&T) -> Result<V, IoError>,
    ) -> Status {
        // SAFETY: `this` came from `as_ptr`, or is null.
        let Some(this) = (unsafe { this.cast::<Self>().as_ref() }).filter(|_| !out.is_null())
        else {
            return Status::INVALID_PARAMETER;
        };
        // SAFETY: `out` is the caller's place for it.
        to_status(call(&this.ops).map(|value| unsafe { out.write(value) }))
    }

    unsafe extern "efiapi" fn validate(
        this: *const Protocol,
        key: *const u8,
        key_size: usize,
        metadata: *const u8,
        metadata_size: usize,
        out: *mut u32,
    ) -> Status {
        let bytes = |start: *const u8, size| {
            // SAFETY: A pointer that is not null is valid for its size.
            (!start.is_null()).then(|| unsafe { slice::from_raw_parts(start, size) })
        };
        let call = |ops: &T| {
            let key = bytes(key, key_size).ok_or(IoError::InvalidValue)?;
            Ok(ops.validate_key(key, bytes(metadata, metadata_size).unwrap_or_default())? as u32)
        };
        // SAFETY: The pointers are the caller's.
        unsafe { Self::serve(this, out, call) }
    }

    unsafe extern "efiapi" fn read_lock(this: *const Protocol, out: *mut u8) -> Status {
        // SAFETY: The pointers are the caller's.
        unsafe { Self::serve(this, out, |ops| ops.is_unlocked().map(u8::from)) }
    }

    unsafe extern "efiapi" fn read_index(
        this: *const Protocol,
        location: usize,
        out: *mut u64,
    ) -> Status {
        // SAFETY: The pointers are the caller's.
        unsafe { Self::serve(this, out, |ops| ops.rollback_index(location)) }
    }

    unsafe extern "efiapi" fn write_index(
        this: *const Protocol,
        location: usize,
        index: u64,
    ) -> Status {
        // SAFETY: The instance is the caller's, and the output is ours.
        unsafe { Self::serve(this, &mut (), |ops| ops.set_rollback_index(location, index)) }
    }

    unsafe extern "efiapi" fn handle(
        this: *const Protocol,
        result: *const VerificationResult,
    ) -> Status {
        // SAFETY: It is null or valid.
        let result = unsafe { result.as_ref() };
        // SAFETY: A version that is not null ends in a NUL.
        let text = |it: *const c_char| (!it.is_null()).then(|| unsafe { CStr::from_ptr(it) });
        let call = |ops: &T| {
            let known =
                result.and_then(|it| Some((*Colour::ALL.get(it.colour as usize)?, it.versions)));
            let (colour, versions) = known.ok_or(IoError::InvalidValue)?;
            ops.handle_result(colour, versions.map(text))
        };
        // SAFETY: The instance is the caller's, and the output is ours.
        unsafe { Self::serve(this, &mut (), call) }
    }
}
