//! The trait through which a boot reaches memory, entropy, disks and the hypervisor.

use alloc::vec::Vec;
use core::fmt;
use core::ops::Range;

use instance_disk::Disk;

use crate::{Refusal, Step};

/// All that a boot needs from outside this crate. The firmware implements it on the real VM, and
/// `pvmfw-tool check` on files. Any method added later will have a default.
pub trait Machine {
    /// Returns exactly these bytes of the guest's RAM. The range is never empty, and lies between
    /// `0x8000_0000` and 512 GiB.
    ///
    /// The guest is hashed in place, so a byte must not change once it has been read. A
    /// protecting hypervisor takes each page from the host by the time of its first use.
    fn memory(&self, range: Range<u64>) -> Result<&[u8], Refusal>;

    /// Hands exactly the bytes of [`memory`](Self::memory) to `take`, in order and in pieces of any
    /// size. The initrd is read this way, so a host need not hold it.
    fn stream(&self, range: Range<u64>, take: &mut dyn FnMut(&[u8])) -> Result<(), Refusal> {
        self.memory(range).map(take)
    }

    /// Fills `bytes` with entropy that the host can neither see nor choose.
    fn entropy(&self, bytes: &mut [u8]) -> Result<(), Refusal>;

    /// Runs `work`, which verifies an ML-DSA signature, and needs about 180 KiB of stack. By default
    /// it runs on the caller's stack.
    fn with_large_stack(&self, work: &mut dyn FnMut()) -> Result<(), Refusal> {
        work();
        Ok(())
    }

    /// The unit in which the hypervisor protects and shares memory: a power of two.
    fn granule(&self) -> u64;

    /// Reports something that does not stop the boot.
    fn warn(&self, message: fmt::Arguments<'_>);

    /// Is called after each step that has passed.
    fn passed(&self, _step: Step) {}

    /// Offers each virtio-blk disk on `bus` in turn, until `visit` returns true or an error.
    fn visit_disks(&self, _bus: &PciBus, _visit: &mut DiskVisitor<'_>) -> Result<(), Refusal> {
        Ok(())
    }

    /// Whether the hypervisor gives tokens, by which it confirms that a device is the real one. If
    /// not, assigned devices are left out of the guest's tree.
    fn can_assign_devices(&self) -> bool {
        false
    }

    /// The token of the device behind a guest address, which is its physical address.
    fn mmio_token(&self, _address: u64) -> Option<u64> {
        None
    }

    /// The token and the stream of the physical IOMMU behind a stream of a pvIOMMU.
    fn dma_token(&self, _pviommu: u32, _stream: u32) -> Option<(u64, u64)> {
        None
    }

    /// Whether the device at `physical` lies behind a guest address. Only a machine that has no
    /// hypervisor to ask, and starts no guest, has a reason to replace this.
    fn confirms_address(&self, address: u64, physical: u64) -> bool {
        self.mmio_token(address) == Some(physical)
    }

    /// Whether this physical IOMMU's token and stream lie behind a stream of a pvIOMMU. It is asked
    /// for each that the device has left, until it says yes. Replace it only with
    /// [`confirms_address`](Self::confirms_address).
    fn confirms_stream(&self, pviommu: u32, stream: u32, physical: (u64, u64)) -> bool {
        self.dma_token(pviommu, stream) == Some(physical)
    }
}

/// Looks at one disk, and returns whether it is the instance disk, which ends the search.
pub type DiskVisitor<'a> = dyn FnMut(&mut dyn Disk) -> Result<bool, Refusal> + 'a;

/// The PCI bus, as checked. Its ranges are whole pages, apart from RAM and from the firmware.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PciBus {
    /// The configuration space of bus 0, which has 256 functions of equal size.
    pub configuration: Range<u64>,
    /// The memory windows, which are identity-mapped.
    pub windows: Vec<Range<u64>>,
    /// Bounce buffers with a fixed place in RAM, clear of all that is verified.
    pub pool: Option<Range<u64>>,
}
