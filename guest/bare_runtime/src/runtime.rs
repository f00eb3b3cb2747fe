//! The entry, the console and the exit of a guest.

#![allow(unsafe_code)]

use core::arch::asm;
use core::{fmt, slice};

use crate::report;

/// The CPU as the firmware left it.
#[derive(Debug)]
#[repr(C)]
pub struct Entry {
    /// x0 to x30, then the stack pointer.
    pub x: [u64; 32],
    /// v0 to v31.
    pub v: [u128; 32],
    /// CNTVCT_EL0.
    pub ticks: u64,
    /// SCTLR_EL1.
    pub sctlr: u64,
    /// DAIF.
    pub daif: u64,
    /// CurrentEL.
    pub level: u64,
}

impl Entry {
    /// The tree at x0.
    pub fn tree(&self) -> &'static [u8] {
        let size = memory(self.x[0] + 4, 4).try_into().map_or(0, u32::from_be_bytes);
        memory(self.x[0], size.into())
    }

    /// The UART that `stdout-path` names.
    pub fn console(&self) -> Option<Console> {
        let tree = self.tree();
        let path = report::text(tree, "/chosen", "stdout-path")?;
        report::reg(tree, path).map(|(address, _)| Console(address))
    }
}

/// Memory outside the guest's own image, which nothing writes to while the guest runs.
pub fn memory(address: u64, size: u64) -> &'static [u8] {
    assert!(address >= linker::IMAGE.start);
    // SAFETY: With the MMU off every address is mapped. Callers name the firmware, the tree or
    // spare RAM, none of which holds a Rust value.
    unsafe { slice::from_raw_parts(address as *const u8, size as usize) }
}

/// Nanoseconds for a count of ticks. Under QEMU's `-icount shift=0`, each nanosecond is one
/// instruction.
pub fn nanoseconds(ticks: u64) -> u64 {
    let frequency: u64;
    // SAFETY: Reading the timer's frequency has no effect.
    unsafe { asm!("mrs {}, cntfrq_el0", out(reg) frequency, options(nomem, nostack)) };
    (u128::from(ticks) * 1_000_000_000 / u128::from(frequency)) as u64
}

/// Prints the cost of one `hash` of 1 MiB, and the start of its digest.
pub fn measure(out: &mut Console, name: &str, hash: fn(&[u8]) -> u64) -> fmt::Result {
    let now = || {
        let ticks: u64;
        // SAFETY: Reading the counter has no effect.
        unsafe { asm!("isb", "mrs {}, cntvct_el0", out(reg) ticks, options(nostack)) };
        ticks
    };
    let data = memory(linker::RAM_START + (16 << 20), 1 << 20);
    let start = now();
    let digest = core::hint::black_box(hash(data));
    let cost = nanoseconds(now() - start);
    fmt::write(out, format_args!("{name}: {cost} {digest:016x}\n"))
}

/// The transmit register of a 16550 or a PL011.
#[derive(Debug)]
pub struct Console(u64);

impl Console {
    fn send(&self, byte: u8) {
        // SAFETY: The address is a device's, so no Rust value lives there.
        unsafe { asm!("strb {:w}, [{}]", in(reg) byte, in(reg) self.0, options(nostack)) };
    }
}

impl fmt::Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            if byte == b'\n' {
                self.send(b'\r');
            }
            self.send(byte);
        }
        Ok(())
    }
}

/// Powers the VM off after a success, and resets it after a failure.
pub fn exit(success: bool) -> ! {
    use smccc::{Hvc, psci};
    loop {
        let _ = if success { psci::system_off::<Hvc>() } else { psci::system_reset::<Hvc>() };
    }
}

/// Defines a guest's entry point and panic handler around its main function, which is a
/// `fn(&Entry, &mut Console) -> fmt::Result`.
#[macro_export]
macro_rules! guest {
    ($main:path) => {
        core::arch::global_asm!(
            include_str!(concat!(env!("BARE_RUNTIME"), "/src/start.S")),
            ENTRY_SIZE = const size_of::<$crate::Entry>(),
            run = sym run,
        );

        extern "C" fn run(entry: &$crate::Entry) -> ! {
            $crate::exit(entry.console().is_some_and(|mut out| $main(entry, &mut out).is_ok()))
        }

        #[panic_handler]
        fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
            $crate::exit(false)
        }
    };
}
