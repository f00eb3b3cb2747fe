//! Installing and finding protocols that the `uefi` crate does not know.

use core::ffi::c_void;
use core::ptr;

use loader_core::Result;
use uefi::boot::{self, SearchType};
use uefi::{Guid, Handle};
use uefi_raw::protocol::loaded_image::LoadedImageProtocol;

use super::failed;

/// Installs a protocol on a new handle.
///
/// # Safety
///
/// `instance` must be of the kind that `guid` names, and stay valid until the next reset.
pub unsafe fn install<P>(guid: &Guid, instance: *const P) -> Result {
    // SAFETY: The caller vouches for it.
    let handle = unsafe { boot::install_protocol_interface(None, guid, instance.cast::<c_void>()) };
    handle.map(drop).map_err(failed("install a protocol"))
}

/// The instance of a protocol on `handle`, if it has one.
fn on_handle<P>(handle: uefi_raw::Handle, guid: &Guid) -> Option<*const P> {
    let mut instance = ptr::null_mut();
    // SAFETY: The system table is valid, UEFI checks the handle, and the output is ours.
    let status = unsafe {
        let services = uefi::table::system_table_raw()?.as_ref().boot_services;
        ((*services).handle_protocol)(handle, guid, &mut instance)
    };
    (status.is_success() && !instance.is_null()).then_some(instance.cast_const().cast())
}

/// Every instance of a protocol, whoever has installed it.
pub(super) fn instances<P>(guid: &Guid) -> impl Iterator<Item = *const P> {
    let handles = boot::locate_handle_buffer(SearchType::ByProtocol(guid));
    let handles = handles.map(|all| all.to_vec()).unwrap_or_default();
    handles.into_iter().filter_map(|it: Handle| on_handle(it.as_ptr(), guid))
}

/// The instance of a protocol that the stage before this one serves: its first method lies in that
/// stage's code. The firmware may have another under the same GUID, with other methods.
///
/// # Safety
///
/// Each protocol under `guid` must start with a revision of 8 bytes, and then a method.
pub unsafe fn of_parent<P>(guid: &Guid) -> Option<*const P> {
    let image = |handle| {
        // SAFETY: An image that is running stays loaded.
        on_handle::<LoadedImageProtocol>(handle, &LoadedImageProtocol::GUID)
            .map(|it| unsafe { &*it })
    };
    let parent = image(image(boot::image_handle().as_ptr())?.parent_handle)?;
    let start = parent.image_base.addr() as u64;
    instances::<P>(guid).find(|instance| {
        // SAFETY: The caller vouches for this much of it.
        let method = unsafe { instance.cast::<u64>().add(1).read() };
        (start..start + parent.image_size).contains(&method)
    })
}
