//! GBL_EFI_IMAGE_LOADING_PROTOCOL, by which a platform says where the large buffers go.

use core::ffi::c_void;
use core::ptr;

use loader_core::avb_ops::IoError;
use loader_core::buffer::BufferKind;
use uefi_raw::{Guid, Status, guid};

use crate::{REVISION, check_revision, from_status, to_status};

/// The protocol's GUID.
pub const GUID: Guid = guid!("db84b4fa-53bd-4436-98a7-4e0271428ba8");

/// A name in UCS-2, which ends in a NUL.
pub type Name = [u16; 36];

/// The protocol's table.
#[derive(Debug)]
#[repr(C)]
#[allow(missing_docs, reason = "the names are the specification's")]
pub struct Protocol {
    pub revision: u64,
    pub get_buffer: unsafe extern "efiapi" fn(*const Self, *const Info, *mut Buffer) -> Status,
    pub get_verify_partitions:
        unsafe extern "efiapi" fn(*const Self, *mut usize, *mut Name) -> Status,
}

/// The question that `GetBuffer()` takes.
#[derive(Debug)]
#[repr(C)]
pub struct Info {
    /// The name of the buffer.
    pub image_type: Name,
    /// The bytes that the caller needs. With 0 the platform decides.
    pub size: usize,
}

/// The answer of `GetBuffer()`.
#[derive(Debug)]
#[repr(C)]
pub struct Buffer {
    /// Memory that is now the caller's alone. If it is null, the caller allocates.
    pub memory: *mut c_void,
    /// The buffer's size in bytes.
    pub size: usize,
}

fn name(kind: BufferKind) -> Name {
    core::array::from_fn(|at| kind.name().as_bytes().get(at).map_or(0, |&byte| byte.into()))
}

/// Calls `GetBuffer()`. The answer is an address or 0, and a size.
///
/// # Safety
///
/// `protocol` must be a driver's instance.
pub unsafe fn get_buffer(
    protocol: *const Protocol,
    kind: BufferKind,
) -> Result<(usize, usize), IoError> {
    // SAFETY: Every revision starts with this field.
    check_revision(unsafe { (*protocol).revision }).or(Err(IoError::InvalidValue))?;
    let (info, mut buffer) =
        (Info { image_type: name(kind), size: 0 }, Buffer { memory: ptr::null_mut(), size: 0 });
    // SAFETY: The instance is valid, and both structures are ours.
    from_status(unsafe { ((*protocol).get_buffer)(protocol, &info, &mut buffer) })?;
    Ok((buffer.memory.expose_provenance(), buffer.size))
}

/// A driver's end of the protocol. Its first field is the protocol's table, so a pointer to one is
/// a pointer to the other.
#[derive(Debug)]
#[repr(C)]
pub struct Provider<F> {
    protocol: Protocol,
    answer: F,
}

impl<F: Fn(BufferKind) -> Result<(usize, usize), IoError>> Provider<F> {
    /// A provider that answers `GetBuffer()` with `answer`, and asks for no more partitions to be
    /// verified.
    pub fn new(answer: F) -> Self {
        extern "efiapi" fn no_list(_: *const Protocol, _: *mut usize, _: *mut Name) -> Status {
            Status::UNSUPPORTED
        }
        let protocol = Protocol {
            revision: REVISION,
            get_buffer: Self::get_buffer,
            get_verify_partitions: no_list,
        };
        Self { protocol, answer }
    }

    /// The pointer to install under [`GUID`].
    pub fn as_ptr(&self) -> *const Protocol {
        ptr::from_ref(self).cast()
    }

    unsafe extern "efiapi" fn get_buffer(
        this: *const Protocol,
        info: *const Info,
        out: *mut Buffer,
    ) -> Status {
        // SAFETY: `this` came from `as_ptr`, and the caller's pointers are null or valid.
        let (Some(this), Some(info), false) =
            (unsafe { (this.cast::<Self>().as_ref(), info.as_ref(), out.is_null()) })
        else {
            return Status::INVALID_PARAMETER;
        };
        let asked = info.image_type.split(|&unit| unit == 0).next();
        let kind = BufferKind::ALL
            .into_iter()
            .find(|&kind| asked == Some(&name(kind)[..kind.name().len()]));
        to_status(kind.ok_or(IoError::Unsupported).and_then(&this.answer).map(|(address, size)| {
            // SAFETY: `out` is the caller's place for it.
            unsafe { out.write(Buffer { memory: ptr::with_exposed_provenance_mut(address), size }) }
        }))
    }
}
