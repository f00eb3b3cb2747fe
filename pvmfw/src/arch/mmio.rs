//! Device registers. Each access is one instruction without writeback, which is the only kind that
//! a hypervisor can decode, and a volatile access does not promise that.
//!
//! The `safe-mmio` crate has such accesses, but demands a pointer that is unique and not null. Here
//! the host chooses the addresses, and may make two ranges overlap or put one at 0.

use core::arch::asm;
use core::ops::Range;

use pvmfw_core::{Cause, Reason};
use virtio_drivers::transport::pci::bus::{ConfigurationAccess, DeviceFunction};

use crate::failure;

/// A device's mapped registers, which hold no memory of ours. The host chooses what a read returns.
#[derive(Clone)]
pub struct Registers(pub(super) Range<u64>);

macro_rules! accessors {
    ($($type:ty: $read:ident $load:literal, $write:ident $store:literal;)*) => {$(
        pub fn $read(&self, offset: u64) -> $type {
            let address = self.address(offset, size_of::<$type>() as u64);
            let value;
            // SAFETY: The address is a mapped device's, so no Rust value lives there.
            unsafe {
                asm!(concat!($load, " {:w}, [{}]"), out(reg) value, in(reg) address, options(nostack));
            }
            value
        }

        pub fn $write(&self, offset: u64, value: $type) {
            let address = self.address(offset, size_of::<$type>() as u64);
            // SAFETY: As above. The barrier lets the device see all that was written to memory
            // before.
            unsafe {
                asm!("dmb oshst", concat!($store, " {:w}, [{}]"), in(reg) value, in(reg) address, options(nostack));
            }
        }
    )*};
}

impl Registers {
    accessors! {
        u8: read8 "ldrb", write8 "strb";
        u16: read16 "ldrh", write16 "strh";
        u32: read32 "ldr", write32 "str";
    }

    fn address(&self, offset: u64, width: u64) -> u64 {
        let address = self.0.start.saturating_add(offset);
        if address.saturating_add(width) > self.0.end || !address.is_multiple_of(width) {
            failure::refuse(
                Reason::InternalError,
                Cause::DiskFailed,
                format_args!("a device has no register at {address:#x}"),
            );
        }
        address
    }
}

/// The configuration space of PCI bus 0.
#[derive(Clone)]
pub struct Configuration(pub Registers);

impl Configuration {
    /// The offset of a function's registers.
    pub fn offset(&self, at: DeviceFunction) -> u64 {
        let function_size = (self.0.0.end - self.0.0.start) / 256;
        (u64::from(at.device) * 8 + u64::from(at.function)) * function_size
    }
}

impl ConfigurationAccess for Configuration {
    fn read_word(&self, at: DeviceFunction, register: u8) -> u32 {
        self.0.read32(self.offset(at) + u64::from(register))
    }

    fn write_word(&mut self, at: DeviceFunction, register: u8, value: u32) {
        self.0.write32(self.offset(at) + u64::from(register), value);
    }

    unsafe fn unsafe_clone(&self) -> Self {
        self.clone()
    }
}
