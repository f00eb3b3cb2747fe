//! The seam between the firmware and the hypervisors. Each hypervisor has one file here, whose
//! `probe` fills in a [`Backend`]. Nothing outside this folder knows a hypervisor by name.

mod geniezone;
mod gunyah;
mod kvm;
mod pkvm_calls;

use core::ops::Range;

use crate::{Conduit, Error, call};

/// The SMCCC call that every hypervisor answers with its UID.
const VENDOR_UID: u32 = 0x8600_ff01;

/// Asks the hypervisor for its UID, and lets its file probe what it offers.
pub fn detect(conduit: &dyn Conduit) -> Result<Backend, Error> {
    let words = call(conduit, VENDOR_UID, 0);
    match words.iter().fold(0, |uid, &word| uid << 32 | u128::from((word as u32).swap_bytes())) {
        kvm::UID => kvm::probe(conduit),
        geniezone::UID => geniezone::probe(conduit),
        gunyah::UID => Ok(gunyah::probe(conduit)),
        _ => Ok(Backend::UNPROTECTED),
    }
}

/// What one hypervisor offers this VM.
pub struct Backend {
    /// For the firmware's first line on the console.
    pub name: &'static str,
    pub sharing: Sharing,
    /// The MMIO guard, under which an access reaches the host's devices only in pages that the VM
    /// has opened.
    pub guard: Option<PageCalls>,
    /// Finds the calls for tokens, if this version of the hypervisor has any. It is asked only if a
    /// device is assigned, and must change nothing.
    pub tokens: fn(&dyn Conduit) -> Option<&'static Tokens>,
}

impl Backend {
    /// An emulator, or a hypervisor that we do not know. The firmware makes no further call.
    const UNPROTECTED: Self =
        Self { name: "none", sharing: Sharing::Everything, guard: None, tokens: |_| None };
}

/// Which of the VM's memory the host's devices can reach.
#[derive(Clone, Copy)]
pub enum Sharing {
    /// All of it: the VM is not protected.
    Everything,
    /// Only a pool in RAM, at the address that the host's tree gives.
    FixedPool,
    /// Only the pages that the VM shares with these calls.
    OnRequest(PageCalls),
}

/// A pair of calls that open pages to the host, and close them again. They get whole granules, and
/// `close` gets exactly what `open` once did.
#[derive(Clone, Copy)]
pub struct PageCalls {
    /// The size of such a page: a power of two.
    pub granule: u64,
    /// What the hypervisor calls this VM's address space, if the calls must name it.
    pub handle: u64,
    pub open: fn(&Self, &dyn Conduit, pages: Range<u64>) -> Result<Opened, Error>,
    pub close: fn(&Self, &dyn Conduit, pages: Range<u64>) -> Result<(), Error>,
}

/// The outcome of a call to open pages.
pub enum Opened {
    Yes,
    /// Whoever made the VM has opened them, so they are not ours to close.
    Already,
    /// The hypervisor turns out to lack the call, and to need none for any page.
    NotNeeded,
}

/// How the hypervisor confirms that an assigned device is the real one.
pub struct Tokens {
    /// Whether a page must be open in the MMIO guard before its token is asked for.
    pub needs_guard: bool,
    /// The physical address behind one granule of a device in the VM.
    pub mmio: fn(&dyn Conduit, page: u64, granule: u64) -> Option<u64>,
    /// The physical IOMMU behind a stream of a paravirtual one.
    pub dma: fn(&dyn Conduit, pviommu: u32, stream: u32) -> Option<PhysicalStream>,
}

/// A physical IOMMU's token, and one of its streams.
pub type PhysicalStream = (u64, u64);
