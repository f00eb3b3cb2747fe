//! A model of the VM that a boot runs in.

use std::fmt;
use std::ops::Range;
use std::sync::LazyLock;

use pvmfw_core::{DiskVisitor, Machine, PciBus, Reason, Refusal};

use super::assert_printable;
use crate::assert_apart;

pub const FIRMWARE: Range<u64> = 0x7fc0_0000..0x8000_0000;
/// The guest addresses of the devices in `trees/devices.dts`.
const DEVICES: Range<u64> = 0x5000_0000..0x5000_1010;

pub struct Model<'a> {
    /// Each address, and what the host has put there.
    pub loaded: [(u64, &'a [u8]); 3],
    pub granule: u64,
    pub has_tokens: bool,
    pub has_disk: bool,
}

impl Machine for Model<'_> {
    fn memory(&self, range: Range<u64>) -> Result<&[u8], Refusal> {
        assert!(FIRMWARE.end <= range.start && !range.is_empty() && range.end <= 1 << 39);
        let found = self.loaded.iter().find_map(|&(address, bytes)| {
            bytes.get(range.start.checked_sub(address)? as usize..(range.end - address) as usize)
        });
        found.ok_or_else(|| Refusal::new(Reason::InvalidFdt, format_args!("nothing is there")))
    }

    fn entropy(&self, bytes: &mut [u8]) -> Result<(), Refusal> {
        bytes.fill(0x5a);
        Ok(())
    }

    fn granule(&self) -> u64 {
        self.granule
    }

    fn warn(&self, message: fmt::Arguments<'_>) {
        assert_printable(message);
    }

    fn visit_disks(&self, bus: &PciBus, visit: &mut DiskVisitor<'_>) -> Result<(), Refusal> {
        static DISK: LazyLock<Vec<u8>> = LazyLock::new(|| instance_disk::create(&[1; 32]));
        let ranges = bus.windows.iter().chain([&bus.configuration, &FIRMWARE]).chain(&bus.pool);
        assert_apart(ranges.cloned().collect());
        if self.has_disk { visit(&mut DISK.clone()).map(drop) } else { Ok(()) }
    }

    fn can_assign_devices(&self) -> bool {
        self.has_tokens
    }

    fn mmio_token(&self, address: u64) -> Option<u64> {
        assert!(!FIRMWARE.contains(&address), "a hypercall names the firmware");
        DEVICES.contains(&address).then(|| address + 0x1000_0000)
    }

    fn dma_token(&self, pviommu: u32, stream: u32) -> Option<(u64, u64)> {
        ((pviommu, stream) == (7, 3)).then_some((0x70, 4))
    }
}
