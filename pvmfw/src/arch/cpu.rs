//! The instructions behind `hypercalls`, and the wait for a device.

use aarch64_cpu::asm::random::ArmRng;
use aarch64_cpu::registers::{CNTFRQ_EL0, CNTVCT_EL0, Readable};
use hypercalls::Conduit;

pub struct Cpu;

impl Conduit for Cpu {
    fn call(&self, function: u32, arguments: [u64; 6]) -> [u64; 4] {
        let mut registers = [0; 17];
        registers[..6].copy_from_slice(&arguments);
        let [x0, x1, x2, x3, ..] = smccc::hvc64(function, registers);
        [x0, x1, x2, x3]
    }

    fn call_with_buffer(&self, function: u32, argument: u64, buffer: &mut [u64]) -> [u64; 4] {
        // The address is exposed, so the compiler knows that the `hvc` may write there.
        let (size, address) = (size_of_val(buffer), buffer.as_mut_ptr().expose_provenance());
        self.call(function, [argument, address as u64, size as u64, 0, 0, 0])
    }

    fn has_rndr(&self) -> bool {
        ArmRng::new().is_some()
    }

    fn rndr(&self) -> Option<u64> {
        ArmRng::new()?.rndr()
    }
}

/// Polls until `is_done`, or until a device has had more time than a slow disk needs. Returns
/// whether it is done.
pub fn wait_for(mut is_done: impl FnMut() -> bool) -> bool {
    const SECONDS: u64 = 15;
    let (start, frequency) = (CNTVCT_EL0.get(), CNTFRQ_EL0.get());
    loop {
        // The clock is read first, so that a VM that was paused gets one more look.
        let is_late = CNTVCT_EL0.get().wrapping_sub(start) > frequency.saturating_mul(SECONDS);
        match is_done() {
            false if !is_late => core::hint::spin_loop(),
            outcome => return outcome,
        }
    }
}
