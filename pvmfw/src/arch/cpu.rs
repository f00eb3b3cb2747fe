//! The instructions behind `hypercalls`, and the clock.

use core::arch::asm;

use hypercalls::Conduit;

pub struct Cpu;

impl Conduit for Cpu {
    fn call(&self, function: u32, arguments: [u64; 6]) -> [u64; 4] {
        let mut registers = [0; 17];
        registers[..6].copy_from_slice(&arguments);
        let [x0, x1, x2, x3, ..] = smccc::hvc64(function, registers);
        [x0, x1, x2, x3]
    }

    fn has_rndr(&self) -> bool {
        let features: u64;
        // SAFETY: Reading an ID register has no effect.
        unsafe { asm!("mrs {}, id_aa64isar0_el1", out(reg) features, options(nomem, nostack)) };
        features >> 60 != 0
    }

    fn rndr(&self) -> Option<u64> {
        let (value, is_valid): (u64, u64);
        // SAFETY: Reading RNDR changes only the flags. On a CPU without it, this is a refusal.
        unsafe {
            asm!(
                "mrs {}, s3_3_c2_c4_0",
                "cset {}, ne",
                out(reg) value,
                out(reg) is_valid,
                options(nomem, nostack),
            );
        }
        (is_valid != 0).then_some(value)
    }
}

/// Polls until `is_done`, or until a device has had more time than a slow disk needs.
pub fn wait_for(mut is_done: impl FnMut() -> bool) -> bool {
    const SECONDS: u64 = 15;
    let clock = || {
        let (ticks, frequency): (u64, u64);
        // SAFETY: Reading the timer has no effect.
        unsafe {
            asm!("mrs {}, cntvct_el0", "mrs {}, cntfrq_el0", out(reg) ticks, out(reg) frequency, options(nostack))
        };
        (ticks, frequency)
    };
    let (start, frequency) = clock();
    loop {
        // The clock is read first, so that a VM that was paused gets one more look.
        let is_late = clock().0.wrapping_sub(start) > frequency.saturating_mul(SECONDS);
        match is_done() {
            false if !is_late => core::hint::spin_loop(),
            outcome => return outcome,
        }
    }
}
