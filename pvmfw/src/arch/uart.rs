//! The transmit register of a UART, which is a byte at offset 0 in a 16550 and in a PL011.

use core::arch::asm;
use core::fmt;

use pvmfw_core::{Platform, Slot};

use super::image;

/// A UART's transmit register. Its address always comes from the platform's table.
pub struct Uart(u64);

impl Uart {
    pub fn console() -> Option<Self> {
        Some(Self(platform()?.console()))
    }

    pub fn failure_port() -> Option<Self> {
        platform()?.failure_port().map(Self)
    }
}

fn platform() -> Option<Platform> {
    Slot::read(image::binary()).ok().map(|slot| slot.platform)
}

impl fmt::Write for Uart {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            // A volatile store could become a form with writeback, which a hypervisor cannot
            // decode.
            // SAFETY: The address is a device's, so no Rust value lives there.
            unsafe {
                asm!("strb {:w}, [{}]", in(reg) byte, in(reg) self.0, options(nostack, preserves_flags));
            }
        }
        Ok(())
    }
}
