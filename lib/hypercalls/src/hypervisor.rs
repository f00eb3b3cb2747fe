//! What the firmware asks of whichever hypervisor runs it.

use core::cell::Cell;
use core::fmt;
use core::ops::Range;

use crate::backend::{self, Backend, Sharing, Tokens};
use crate::ledger::Ledger;
use crate::{Conduit, Error};

/// The smallest page size of arm64.
const DEFAULT_GRANULE: u64 = 4096;

/// The hypervisor, and every page that the firmware has asked it to open to the host.
pub struct Hypervisor<'a> {
    conduit: &'a dyn Conduit,
    backend: Backend,
    devices: Ledger,
    shared: Ledger,
    /// The pages of assigned devices. They stay open: the device takes the guard's place there.
    assigned: Ledger,
    /// The calls for tokens, once they have been found.
    tokens: Cell<Option<&'static Tokens>>,
}

impl<'a> Hypervisor<'a> {
    /// Finds out which hypervisor runs this VM, and enrols in its MMIO guard if it has one.
    pub fn detect(conduit: &'a dyn Conduit) -> Result<Self, Error> {
        let backend = backend::detect(conduit)?;
        let sharing =
            if let Sharing::OnRequest(calls) = backend.sharing { Some(calls) } else { None };
        Ok(Self {
            conduit,
            devices: Ledger::new(backend.guard),
            shared: Ledger::new(sharing),
            assigned: Ledger::new(backend.guard),
            tokens: Cell::new(None),
            backend,
        })
    }

    /// The hypervisor's name, for the console.
    pub fn name(&self) -> &'static str {
        self.backend.name
    }

    /// The unit in which memory is protected and shared.
    pub fn granule(&self) -> u64 {
        match self.backend.sharing {
            Sharing::OnRequest(calls) => calls.granule,
            Sharing::Everything | Sharing::FixedPool => DEFAULT_GRANULE,
        }
    }

    /// Lets accesses to the device registers in `range` reach the host. The caller has made sure
    /// that their granules hold no memory.
    pub fn map_device(&self, range: Range<u64>) -> Result<(), Error> {
        self.devices.open(self.conduit, range)
    }

    /// Finds `size` bytes that the host's devices can reach until [`close`](Self::close), and
    /// returns their address.
    ///
    /// They are at the start of `own`, which is the firmware's memory and holds no secret. Where
    /// the hypervisor cannot share that, they are at the start of the host's `pool`.
    pub fn bounce_buffers(
        &self,
        size: u64,
        own: Range<u64>,
        pool: Option<Range<u64>>,
    ) -> Result<u64, Error> {
        if let Sharing::FixedPool = self.backend.sharing {
            let pool = pool.filter(|pool| pool.end.saturating_sub(pool.start) >= size);
            return pool.map(|pool| pool.start).ok_or(Error::NoPool);
        }
        if !(own.start | own.end).is_multiple_of(self.granule()) {
            return Err(Error::PartialGranule(own.start, own.end));
        }
        self.shared.open(self.conduit, own.start..own.start.saturating_add(size).min(own.end))?;
        Ok(own.start)
    }

    /// Whether the hypervisor confirms assigned devices with tokens.
    pub fn has_tokens(&self) -> bool {
        self.tokens().is_some()
    }

    /// The physical address behind a device's address in the VM. The caller has made sure that its
    /// granule holds no memory. On pKVM, the device is the VM's from this call on.
    pub fn mmio_token(&self, address: u64) -> Option<u64> {
        let (tokens, granule) = (self.tokens()?, self.granule());
        let page = address & granule.wrapping_neg();
        let end = page.checked_add(granule)?;
        if tokens.needs_guard {
            self.assigned.open_for_good(self.conduit, page..end).ok()?;
        }
        (tokens.mmio)(self.conduit, page, granule)?.checked_add(address ^ page)
    }

    /// The physical IOMMU's token and stream behind a stream of a pvIOMMU.
    pub fn dma_token(&self, pviommu: u32, stream: u32) -> Option<(u64, u64)> {
        (self.tokens()?.dma)(self.conduit, pviommu, stream)
    }

    #[inline(never)]
    fn tokens(&self) -> Option<&'static Tokens> {
        self.tokens.set(self.tokens.get().or_else(|| (self.backend.tokens)(self.conduit)));
        self.tokens.get()
    }

    /// Unshares and unmaps every page that the firmware used, since the guest knows of none of them.
    /// They go in reverse, so the console, which was mapped first, can report an error to the end.
    /// What was mapped together with the register at `keep` stays mapped.
    pub fn close(self, keep: Option<u64>) -> Result<(), Error> {
        self.shared.close(self.conduit, None)?;
        self.devices.close(self.conduit, keep)
    }
}

impl fmt::Debug for Hypervisor<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hypervisor").field("name", &self.name()).finish_non_exhaustive()
    }
}
