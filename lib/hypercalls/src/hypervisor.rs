//! Finds out which hypervisor runs us, and keeps account of the pages opened to the host.

use alloc::vec::Vec;
use core::cell::Cell;
use core::ops::Range;
use core::{fmt, iter};

use crate::Conduit;

const UID: u32 = 0x8600_ff01;
const KVM_UID: u128 = 0x28b46fb6_2ec5_11e9_a9ca_4b564d003a74;
const GENIEZONE_UID: u128 = 0x7e134ed0_3b82_488d_8cee_69c19211dbe7;
const GUNYAH_UID: u128 = 0xc1d58fcd_a453_5fdb_9265_ce36673d5f14;

/// pKVM's calls, which GenieZone shares, each with its name.
#[derive(Clone, Copy)]
struct Call(u32, &'static str);

const GRANULE: Call = Call(0xc600_0002, "granule size");
const SHARE: Call = Call(0xc600_0003, "share");
const UNSHARE: Call = Call(0xc600_0004, "unshare");
const GUARD_INFO: Call = Call(0xc600_0005, "MMIO guard info");
const GUARD_ENROL: Call = Call(0xc600_0006, "MMIO guard enrol");
const GUARD_MAP: Call = Call(0xc600_0007, "MMIO guard map");
const GUARD_UNMAP: Call = Call(0xc600_0008, "MMIO guard unmap");

const MMIO_TOKEN: u32 = 0xc600_0012;
const DMA_TOKEN: u32 = 0xc600_001b;

const NOT_SUPPORTED: i32 = -1;
const NOT_REQUIRED: i32 = -2;
/// The page sizes of arm64.
const MIN_GRANULE: u64 = 4096;
const MAX_GRANULE: u64 = 65536;

/// A hypervisor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// KVM, running this VM as a protected one.
    Pkvm,
    /// MediaTek's.
    GenieZone,
    /// Qualcomm's. It has none of these calls.
    Gunyah,
    /// KVM, with the host free to read the VM's memory.
    Kvm,
    /// An emulator, or something that does not give its name.
    Unknown,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Pkvm => "pKVM",
            Self::GenieZone => "GenieZone",
            Self::Gunyah => "Gunyah",
            Self::Kvm => "KVM, unprotected",
            Self::Unknown => "none",
        })
    }
}

/// Why a page cannot be opened or closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Error {
    #[error("the hypercall \"{0}\" answered {1}")]
    Call(&'static str, i32),
    #[error("{0:#x}..{1:#x} is not whole granules, so sharing it would expose its neighbours")]
    PartialGranule(u64, u64),
    #[error("this hypervisor cannot share memory on request")]
    CannotShare,
}

#[derive(Clone, Copy)]
struct Guard {
    granule: u64,
    /// If not, the hypervisor may still have the map call alone, as mainline Linux defines it.
    is_enrolled: bool,
}

impl Guard {
    fn page_of(self, address: u64) -> u64 {
        address & self.granule.wrapping_neg()
    }
}

/// Pages in the order in which they were opened.
#[derive(Default)]
struct Ledger(Cell<Vec<u64>>);

impl Ledger {
    fn with<T>(&self, action: impl FnOnce(&mut Vec<u64>) -> T) -> T {
        let mut pages = self.0.take();
        let result = action(&mut pages);
        self.0.set(pages);
        result
    }
}

fn pages(range: Range<u64>, granule: u64) -> impl Iterator<Item = u64> {
    iter::successors(Some(range.start), move |page| page.checked_add(granule))
        .take_while(move |&page| page < range.end)
}

/// The hypervisor, and every page that we have asked it to open.
pub struct Hypervisor<'a> {
    conduit: &'a dyn Conduit,
    kind: Kind,
    /// Present where memory can be shared.
    granule: Option<u64>,
    guard: Cell<Option<Guard>>,
    mapped: Ledger,
    shared: Ledger,
}

impl<'a> Hypervisor<'a> {
    /// Probes each call, since no Linux has them all, and enrols in the MMIO guard if there is one.
    pub fn detect(conduit: &'a dyn Conduit) -> Result<Self, Error> {
        let words = conduit.call(UID, [0, 0]);
        let uid =
            words.iter().fold(0, |uid, &word| uid << 32 | u128::from((word as u32).swap_bytes()));
        let kind = match uid {
            KVM_UID => Kind::Kvm,
            GENIEZONE_UID => Kind::GenieZone,
            GUNYAH_UID => Kind::Gunyah,
            _ => Kind::Unknown,
        };
        let mut found = Self {
            conduit,
            kind,
            granule: None,
            guard: Cell::new(None),
            mapped: Ledger::default(),
            shared: Ledger::default(),
        };
        if matches!(kind, Kind::Kvm | Kind::GenieZone) {
            found.granule = found.ask_granule(GRANULE)?;
            found.guard.set(found.enrol()?);
        }
        if kind == Kind::Kvm && found.granule.is_some() {
            found.kind = Kind::Pkvm;
        }
        Ok(found)
    }

    fn enrol(&self) -> Result<Option<Guard>, Error> {
        let Some(granule) = self.ask_granule(GUARD_INFO)?.or(self.granule) else { return Ok(None) };
        match self.call(GUARD_ENROL, 0) {
            0 => Ok(Some(Guard { granule, is_enrolled: true })),
            NOT_SUPPORTED => Ok(Some(Guard { granule, is_enrolled: false })),
            NOT_REQUIRED if self.kind == Kind::GenieZone => Ok(None),
            status => Err(Error::Call(GUARD_ENROL.1, status)),
        }
    }

    /// Which hypervisor it is.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The unit in which memory is protected and shared.
    pub fn granule(&self) -> u64 {
        self.granule.unwrap_or(MIN_GRANULE)
    }

    /// Lets accesses to the device registers in `range` reach the host. The caller has made sure
    /// that their granules hold no memory.
    pub fn map_device(&self, range: Range<u64>) -> Result<(), Error> {
        let Some(guard) = self.guard.get() else { return Ok(()) };
        for page in pages(guard.page_of(range.start)..range.end, guard.granule) {
            if self.guard.get().is_some() && !self.mapped.with(|all| all.contains(&page)) {
                match self.call(GUARD_MAP, page) {
                    0 => self.mapped.with(|all| all.push(page)),
                    NOT_SUPPORTED if !guard.is_enrolled => self.guard.set(None),
                    status => return Err(Error::Call(GUARD_MAP.1, status)),
                }
            }
        }
        Ok(())
    }

    /// Whether there are tokens for assigned devices. Mainline pKVM has none.
    pub fn has_tokens(&self) -> bool {
        let is_known = || self.conduit.call(MMIO_TOKEN, [0, 0])[0] as i32 != NOT_SUPPORTED;
        self.kind == Kind::Gunyah || (self.kind == Kind::Pkvm && is_known())
    }

    /// The physical address behind a device's address in the VM. On Gunyah they are the same.
    pub fn mmio_token(&self, address: u64) -> Option<u64> {
        match self.kind {
            Kind::Gunyah => Some(address),
            _ => self.token(MMIO_TOKEN, [address, 0]).map(|(token, _)| token),
        }
    }

    /// The physical IOMMU's token and stream behind a stream of a pvIOMMU.
    pub fn dma_token(&self, pviommu: u32, stream: u32) -> Option<(u64, u64)> {
        self.token(DMA_TOKEN, [pviommu.into(), stream.into()])
    }

    fn token(&self, function: u32, arguments: [u64; 2]) -> Option<(u64, u64)> {
        let [status, x1, x2, _] =
            (self.kind == Kind::Pkvm).then(|| self.conduit.call(function, arguments))?;
        (status == 0).then_some((x1, x2))
    }

    /// Whether memory can be shared on request.
    pub fn can_share(&self) -> bool {
        self.granule.is_some()
    }

    /// Lets the host read and write `range` until [`close`](Self::close).
    pub fn share(&self, range: Range<u64>) -> Result<(), Error> {
        let granule = self.granule.ok_or(Error::CannotShare)?;
        if !(range.start | range.end).is_multiple_of(granule) {
            return Err(Error::PartialGranule(range.start, range.end));
        }
        for page in pages(range, granule) {
            match self.call(SHARE, page) {
                0 => self.shared.with(|all| all.push(page)),
                status => return Err(Error::Call(SHARE.1, status)),
            }
        }
        Ok(())
    }

    /// Unshares and unmaps every page, since the guest knows of none of them. Pages go in reverse,
    /// so the console, which was mapped first, can report an error to the end. The granule of the
    /// register at `keep` stays mapped.
    pub fn close(self, keep: Option<u64>) -> Result<(), Error> {
        for &page in self.shared.0.take().iter().rev() {
            match self.call(UNSHARE, page) {
                0 => {}
                status => return Err(Error::Call(UNSHARE.1, status)),
            }
        }
        let kept = self.guard.get().zip(keep).map(|(guard, address)| guard.page_of(address));
        for &page in self.mapped.0.take().iter().rev().filter(|&&page| Some(page) != kept) {
            match self.call(GUARD_UNMAP, page) {
                // Android 13 answers -1 when it succeeds.
                0 | NOT_SUPPORTED => {}
                status => return Err(Error::Call(GUARD_UNMAP.1, status)),
            }
        }
        Ok(())
    }

    fn ask_granule(&self, call: Call) -> Result<Option<u64>, Error> {
        match self.call(call, 0) {
            NOT_SUPPORTED => Ok(None),
            size => (u64::try_from(size).ok())
                .filter(|&size| {
                    size.is_power_of_two() && (MIN_GRANULE..=MAX_GRANULE).contains(&size)
                })
                .map(Some)
                .ok_or(Error::Call(call.1, size)),
        }
    }

    /// Every result fits 32 bits, and Android 13 sets no more than those.
    fn call(&self, call: Call, argument: u64) -> i32 {
        self.conduit.call(call.0, [argument, 0])[0] as i32
    }
}

impl fmt::Debug for Hypervisor<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hypervisor").field("kind", &self.kind).finish_non_exhaustive()
    }
}
