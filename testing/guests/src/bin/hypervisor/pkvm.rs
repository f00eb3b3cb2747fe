//! pKVM's calls, of which GenieZone has all but the tokens.
//!
//! They follow Android's Linux 6.12.23: `pkvm.c`, `mem_protect.c` and `device/device.c` in
//! `arch/arm64/kvm/hyp/nvhe`, as in YuzakiKokuban/android_kernel_xiaomi_sm8850 at c82e9745b. There
//! the call to unmap does nothing; here it closes the page, so that a later access shows. GenieZone
//! follows only its client, `geniezone.rs` in Android 15's Virtualization module, as in
//! GrapheneOS/platform_packages_modules_Virtualization at 74e26ab3.
//!
//! A device's token is its address plus 4 GiB, and a stream's is the pvIOMMU's ID plus 4 GiB, with
//! the stream plus 1.

use linker::BOUNCE;

use crate::stage_2::Page::{Assigned, Closed, Open};
use crate::{CONSOLE, Model};

const KVM: [u64; 4] = [0xb66f_b428, 0xe911_c52e, 0x564b_caa9, 0x743a_004d];
const NOT_REQUIRED: u64 = -2i64 as u64;
const INVALID_PARAMETER: u64 = -3i64 as u64;

pub struct State {
    granule: u64,
    /// A bit for each granule of the bounce buffers, which are all that the VM may share.
    shared: u64,
}

impl State {
    pub fn new(granule: u64) -> Self {
        Self { granule, shared: 0 }
    }
}

/// The answer to a call, if it is one that is expected.
pub fn call(model: &mut Model, function: u32, arguments: [u64; 6]) -> Option<[u64; 4]> {
    let [x1, x2, 0, 0, 0, 0] = arguments else { return None };
    let state = model.pkvm.as_mut()?;
    let (number, granule) = (function.checked_sub(0xc600_0000)?, state.granule);
    let (page, is_aligned) = (x1..x1.checked_add(granule)?, x1.is_multiple_of(granule));
    let status = match number {
        0x3d if model.uid == KVM => return Some([0, x1 + (1 << 32), x2 + 1, 0]),
        0x3f if model.uid == KVM && (x2 != 0 || !is_aligned) => INVALID_PARAMETER,
        0x3f if model.uid == KVM => {
            // A device goes only where the guard is open, and takes the guard's place.
            if model.stage_2.get(x1)? != Assigned {
                model.stage_2.change(page, Open, Assigned)?;
                model.open = model.open.checked_sub(1)?;
            }
            return Some([0, x1 + (1 << 32), 0, 0]);
        }
        _ if x2 != 0 || !is_aligned => return None,
        2 | 5 if x1 == 0 => granule,
        6 if x1 == 0 && model.has_guard => 0,
        6 if x1 == 0 => NOT_REQUIRED,
        3 | 4 if BOUNCE.contains(&x1) => {
            let bit = 1 << ((x1 - BOUNCE.start) / granule);
            state.shared ^= bit;
            let is_shared = state.shared & bit != 0;
            (is_shared == (number == 3)).then_some(0)?
        }
        7 => model.stage_2.change(page, Closed, Open).map(|()| 0)?,
        8 => model.stage_2.change(page, Open, Closed).map(|()| 0)?,
        _ => return None,
    };
    if number < 7 || x1 == CONSOLE {
        model.say(format_args!("call {number} {x1:#x}"));
    }
    match number {
        3 | 7 if x1 != CONSOLE => model.open += 1,
        4 | 8 if x1 != CONSOLE => model.open -= 1,
        _ => {}
    }
    Some([status, 0, 0, 0])
}
