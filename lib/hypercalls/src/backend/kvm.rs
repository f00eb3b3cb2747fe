//! Linux's KVM. It is called pKVM where it runs this VM as a protected one.

use super::{Backend, Sharing, Tokens, pkvm_calls};
use crate::{Conduit, Error, call};

pub const UID: u128 = 0x28b46fb6_2ec5_11e9_a9ca_4b564d003a74;

const MMIO_TOKEN: u32 = 0xc600_003f;
const DMA_TOKEN: u32 = 0xc600_003d;
/// The numbers that Android 15's firmware uses. Linux 6.12 lists both as reserved.
const OLDER_MMIO_TOKEN: u32 = 0xc600_0012;
const OLDER_DMA_TOKEN: u32 = 0xc600_001b;

const INVALID_PARAMETER: i32 = -3;

/// Only a protected VM has the calls that share memory.
pub fn probe(conduit: &dyn Conduit) -> Result<Backend, Error> {
    let backend = pkvm_calls::probe(conduit, None)?;
    Ok(match backend.sharing {
        Sharing::OnRequest(_) => Backend { name: "pKVM", tokens: find_tokens, ..backend },
        _ => Backend { name: "KVM, unprotected", ..backend },
    })
}

/// Android's pKVM has tokens, and mainline Linux does not. The word of features has no bit for them,
/// so each probe is a call that must be turned down: a good one would have the host map a device.
fn find_tokens(conduit: &dyn Conduit) -> Option<&'static Tokens> {
    let turns_down =
        |function, argument| call(conduit, function, argument)[0] as i32 == INVALID_PARAMETER;
    // No page starts at address 1.
    if turns_down(MMIO_TOKEN, 1) {
        return Some(&CURRENT);
    }
    // A reserved number may get another meaning, so only a kernel of Android's that lacks the
    // current calls sees the older ones. Its MMIO call takes any address to the host, so the probe
    // is the DMA call, for a pvIOMMU that no VM has.
    (pkvm_calls::has_guard_info(conduit) && turns_down(OLDER_DMA_TOKEN, u64::MAX)).then_some(&OLDER)
}

/// The hypervisor puts a device only where the guard is open, and x2 must be zero.
static CURRENT: Tokens = Tokens {
    needs_guard: true,
    mmio: |conduit, page, _| Some(ask(conduit, MMIO_TOKEN, page, 0)?.0),
    dma: |conduit, pviommu, stream| ask(conduit, DMA_TOKEN, pviommu.into(), stream.into()),
};

/// As Android 15's firmware calls them: with no guard, and with a size in x2.
static OLDER: Tokens = Tokens {
    needs_guard: false,
    mmio: |conduit, page, granule| Some(ask(conduit, OLDER_MMIO_TOKEN, page, granule)?.0),
    dma: |conduit, pviommu, stream| ask(conduit, OLDER_DMA_TOKEN, pviommu.into(), stream.into()),
};

/// The x1 and x2 of a call that has succeeded.
#[inline(never)]
fn ask(conduit: &dyn Conduit, function: u32, x1: u64, x2: u64) -> Option<(u64, u64)> {
    let [status, first, second, _] = conduit.call(function, [x1, x2, 0, 0, 0, 0]);
    (status == 0).then_some((first, second))
}
