//! The instructions behind `hypercalls`.

use core::arch::asm;

use hypercalls::Conduit;

pub struct Cpu;

impl Conduit for Cpu {
    fn call(&self, function: u32, argument: u64) -> [u64; 4] {
        let mut arguments = [0; 17];
        arguments[0] = argument;
        let [x0, x1, x2, x3, ..] = smccc::hvc64(function, arguments);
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
