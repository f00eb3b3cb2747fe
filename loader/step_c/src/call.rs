//! From the caller's structure to a [`Step`], and from its results back to the caller's buffers.

use alloc::string::{String, ToString};
use core::ffi::CStr;

use bcc_handover::{Firmware, Handover, Mode, Stage};
use dtbo_apply::Tree;
use pvmfw_step::{Entries, Error, MAX_REGION, Step};

use crate::header::{Bytes, Code, Inputs, RESETTABLE, RKP_VM, clean_cache};

/// A failure is a code and a message.
pub type Result<T> = core::result::Result<T, (Code, String)>;

const MAX_NAME: usize = 64;

/// Takes the step, and returns the size of the region.
///
/// # Safety
///
/// Each pointer must be valid for its size, and [`Inputs::check_buffers`] must have passed.
pub unsafe fn run(mode: u32, inputs: &Inputs) -> Result<usize> {
    // SAFETY: The caller vouches for the indexes.
    let stage = unsafe { stage(mode, inputs) }?;
    // SAFETY: The handover is readable, and overlaps nothing.
    let own = Handover::verify(unsafe { inputs.handover.get() }).map_err(explain)?;
    let mut entries = Entries::default();
    // SAFETY: The entries are readable, and overlap nothing that is written.
    let blobs = inputs.entries.map(|it| unsafe { it.get() });
    [entries.overlay, entries.vm_dtbo, entries.reference_tree] = blobs;
    // SAFETY: The tree is writable, and overlaps nothing.
    let blob = unsafe { inputs.tree.get_mut() };
    let tree = Tree::parse(blob).map_err(explain)?;

    let (firmware, room) = (inputs.firmware, inputs.region);
    if firmware.size == 0 || firmware.size > MAX_REGION {
        return Err(explain(Error::Size));
    }
    if firmware.size > room.size {
        return Err(explain(Error::NoRoom { needed: firmware.size, room: room.size }));
    }
    // SAFETY: Both are valid for this size. This copy allows for an overlap.
    unsafe { room.data.copy_from(firmware.data, firmware.size) };
    // SAFETY: The region is writable, and the firmware's old place is not read again.
    let region = unsafe { room.get_mut() };
    let step = Step { own: &own, stage: &stage, firmware_size: firmware.size, entries };
    let done = step.run(region, inputs.region_address, tree).map_err(explain)?;
    let Some(place) = blob.get_mut(..done.tree.len()) else {
        // SAFETY: These bytes are the start of the region, which is not used again.
        unsafe { Bytes { size: done.region_size, ..room }.wipe() };
        let needed = done.tree.len();
        return Err((Code::NoRoom, alloc::format!("the device tree needs {needed} bytes")));
    };
    place.copy_from_slice(&done.tree);
    clean_cache(&region[..done.region_size]);
    Ok(done.region_size)
}

/// # Safety
///
/// The stored indexes must be readable, and each name null or a C string.
unsafe fn stage(mode: u32, inputs: &Inputs) -> Result<Stage> {
    let bad = |why: &str| (Code::BadCall, why.to_string());
    let known = [Mode::Normal, Mode::Debug, Mode::Recovery];
    let mode = known.into_iter().find(|&it| it as u32 == mode);
    let mode = mode.ok_or_else(|| bad("the mode is unknown"))?;
    if inputs.flags & !(RESETTABLE | RKP_VM) != 0 {
        return Err(bad("a flag is unknown"));
    }
    let mut firmware = Firmware::default();
    firmware.security_version = inputs.security_version;
    firmware.is_resettable = inputs.flags & RESETTABLE != 0;
    firmware.rkp_marker = inputs.flags & RKP_VM != 0;
    for at in 0..inputs.stored_index_count {
        // SAFETY: The caller vouches for the array.
        let stored = unsafe { &*inputs.stored_indexes.add(at) };
        // SAFETY: The caller vouches for a name that is not null.
        let name = (!stored.name.is_null()).then(|| unsafe { CStr::from_ptr(stored.name) });
        let name = name.and_then(|it| it.to_str().ok()).filter(|it| {
            (1..=MAX_NAME).contains(&it.len()) && it.bytes().all(|byte| byte.is_ascii_graphic())
        });
        let name = name.ok_or_else(|| bad("a stored index has no valid name"))?;
        if firmware.stored_indexes.insert(name.into(), stored.index).is_some() {
            return Err(bad("two stored indexes have one name"));
        }
    }
    let mut stage = firmware.stage(mode);
    (stage.code, stage.authority) = (inputs.code_hash, inputs.authority_hash);
    *stage.hidden = inputs.hidden;
    Ok(stage)
}

fn explain(error: impl Into<Error>) -> (Code, String) {
    let error = error.into();
    let code = match error {
        Error::Handover(_) => Code::BadHandover,
        Error::Entry(..) => Code::BadEntry,
        Error::Size | Error::Address(_) => Code::BadCall,
        Error::NoRoom { .. } => Code::NoRoom,
        _ => Code::BadTree,
    };
    (code, error.to_string())
}
