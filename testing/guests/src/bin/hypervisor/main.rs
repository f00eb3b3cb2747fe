//! A model of the hypervisors that QEMU lacks. It runs at EL2 under the real firmware, prints the
//! calls that it gets, and has an MMIO guard that stage 2 enforces page by page. It stops the VM at
//! a call that the real one would not expect. `pkvm` and `gunyah` name the sources that they follow.
//!
//! The tree's `/model` describes it:
//!
//! | property | meaning |
//! |---|---|
//! | `uid` | x0 to x3, as four cells |
//! | `granule` | pKVM's calls exist, with this granule |
//! | `no-guard` | every device is open, and the VM is offered no guard |
//! | `default-range` | Gunyah's resource manager has opened the first GiB |
//! | `dry-trng` | there is a TRNG, which never has entropy |

#![no_std]
#![no_main]
#![allow(unsafe_code)]

mod gunyah;
mod pkvm;
mod stage_2;

use core::fmt::{self, Write};

use bare_runtime::report::property;
use bare_runtime::{Console, Entry};
use smccc::{Smc, psci};

use crate::stage_2::Stage2;

const NOT_SUPPORTED: u64 = -1i64 as u64;
const NO_ENTROPY: u64 = -3i64 as u64;
const CONSOLE: u64 = 0x900_0000;

core::arch::global_asm!(
    include_str!("../../hypervisor.S"),
    // 39 bits of address, from level 1, in 40 bits of physical address.
    VTCR = const 1u64 << 31 | 2 << 16 | 1 << 6 | 25,
    // EL1 is 64-bit, and stage 2 is on.
    HCR = const 1u64 << 31 | 1,
    on_trap = sym on_trap,
);

unsafe extern "C" {
    fn start_vm(x0: u64, entry: u64, table: u64, model: *mut ()) -> !;
}

struct Model {
    stage_2: Stage2,
    out: Option<Console>,
    uid: [u64; 4],
    has_guard: bool,
    is_dry: bool,
    pkvm: Option<pkvm::State>,
    gunyah: gunyah::State,
    /// How many granules or ranges the VM has opened and not closed, besides the console's.
    open: usize,
}

bare_runtime::guest!(main);

fn main(entry: &Entry, _: &mut Console) -> fmt::Result {
    let setting = |name| property(entry.tree(), "/model", name);
    let cell = |name, index: usize| {
        Some(u32::from_be_bytes(*setting(name)?.as_chunks().0.get(index)?).into())
    };
    let (has_guard, has_default) =
        (setting("no-guard").is_none(), setting("default-range").is_some());
    let mut model = Model {
        // The guard is on from the first instruction.
        // SAFETY: `main` runs once.
        stage_2: unsafe { Stage2::new(!has_guard || has_default, !has_guard) },
        out: entry.console(),
        uid: core::array::from_fn(|index| cell("uid", index).unwrap_or(NOT_SUPPORTED)),
        has_guard,
        is_dry: setting("dry-trng").is_some(),
        pkvm: cell("granule", 0).map(pkvm::State::new),
        gunyah: gunyah::State::new(has_default),
        open: 0,
    };
    let table = model.stage_2.root();
    // SAFETY: This never returns, so `model` stays where it is, and only `on_trap` uses it.
    unsafe { start_vm(entry.x[0], linker::IMAGE.start, table, (&raw mut model).cast()) }
}

extern "C" fn on_trap(x: &mut [u64; 7], model: &mut Model, syndrome: u64) {
    const HVC: u64 = 0x16;
    if syndrome >> 26 != HVC {
        model.stop("the VM touched a device that is not mapped");
    }
    let [function, arguments @ ..] = *x;
    let answer = match function as u32 {
        0x8600_ff01 => Some(model.uid),
        0x8400_0050 if model.is_dry => Some([0x1_0000, 0, 0, 0]),
        0x8400_0051 if model.is_dry => Some([0; 4]),
        0xc400_0053 if model.is_dry => Some([NO_ENTROPY, 0, 0, 0]),
        0x8400_0050 => Some([NOT_SUPPORTED, 0, 0, 0]),
        psci::PSCI_SYSTEM_OFF => model.stop("power off"),
        psci::PSCI_SYSTEM_RESET => model.stop("reset"),
        function if model.uid == gunyah::UID => gunyah::call(model, function, arguments),
        function => pkvm::call(model, function, arguments),
    };
    let Some(answer) = answer else {
        model.say(format_args!("call {function:#x} {arguments:x?}"));
        model.stop("an unexpected call");
    };
    x[..4].copy_from_slice(&answer);
}

impl Model {
    fn say(&mut self, message: fmt::Arguments<'_>) {
        if let Some(out) = &mut self.out {
            let _ = writeln!(out, "model: {message}");
        }
    }

    fn stop(&mut self, why: &str) -> ! {
        let console = if self.stage_2.is_open(CONSOLE) { "mapped" } else { "unmapped" };
        let left = if self.open == 0 { "" } else { ", other pages open" };
        self.say(format_args!("{why}, console {console}{left}"));
        loop {
            let _ = psci::system_off::<Smc>();
        }
    }
}
