//! A model of the hypervisors that QEMU lacks. It runs at EL2 under the real firmware, prints the
//! calls that it gets, and has an MMIO guard that is enforced by stage 2.
//!
//! The tree's `/model` describes it: `uid` (x0 to x3, as four cells), `granule` (without it, no
//! call of pKVM's exists), `no-guard`, and `dry-trng`. A device's token is its address
//! plus 4 GiB, and a stream's is the pvIOMMU's ID plus 4 GiB, with the stream plus 1.

#![no_std]
#![no_main]
#![allow(unsafe_code)]

use core::fmt::{self, Write};

use bare_runtime::report::property;
use bare_runtime::{Console, Entry};
use smccc::{Smc, psci};

const NOT_SUPPORTED: u64 = -1i64 as u64;
const NOT_REQUIRED: u64 = -2i64 as u64;
const NO_ENTROPY: u64 = -3i64 as u64;
const CONSOLE: u64 = 0x900_0000;
/// A stage 2 block of 1 GiB that the VM may read, write and run.
const BLOCK: u64 = 0x7fd;

core::arch::global_asm!(
    include_str!("../hypervisor.S"),
    // 39 bits of address, from level 1, in 40 bits of physical address.
    VTCR = const 1u64 << 31 | 2 << 16 | 1 << 6 | 25,
    // EL1 is 64-bit, and stage 2 is on.
    HCR = const 1u64 << 31 | 1,
    on_trap = sym on_trap,
);

unsafe extern "C" {
    fn start_vm(x0: u64, entry: u64, table: *const [u64; 512], model: *mut ()) -> !;
}

#[repr(C, align(4096))]
struct Model {
    /// Its first GiB holds the devices, which all come and go with the console.
    stage_2: [u64; 512],
    out: Option<Console>,
    uid: [u64; 4],
    granule: Option<u64>,
    has_guard: bool,
    is_dry: bool,
    /// How many granules are mapped besides the console's, and how many are shared.
    open: [i64; 2],
}

bare_runtime::guest!(main);

fn main(entry: &Entry, _: &mut Console) -> fmt::Result {
    let setting = |name| property(entry.tree(), "/model", name);
    let cell = |name, index: usize| {
        Some(u32::from_be_bytes(*setting(name)?.as_chunks().0.get(index)?).into())
    };
    let granule = cell("granule", 0);
    let mut model = Model {
        stage_2: core::array::from_fn(|index| (index as u64) << 30 | BLOCK),
        out: entry.console(),
        uid: core::array::from_fn(|index| cell("uid", index).unwrap_or(NOT_SUPPORTED)),
        granule,
        has_guard: granule.is_some() && setting("no-guard").is_none(),
        is_dry: setting("dry-trng").is_some(),
        open: [0; 2],
    };
    // As in Android's pKVM, the guard is on from the first instruction.
    model.set_console(!model.has_guard);
    // SAFETY: This never returns, so `model` stays where it is, and only `on_trap` uses it.
    unsafe {
        start_vm(entry.x[0], linker::IMAGE.start, &raw const model.stage_2, (&raw mut model).cast())
    }
}

extern "C" fn on_trap(x: &mut [u64; 4], model: &mut Model, syndrome: u64) {
    const HVC: u64 = 0x16;
    if syndrome >> 26 != HVC {
        model.stop("the VM touched a device that is not mapped");
    }
    *x = match (x[0] as u32, model.granule) {
        (0x8600_ff01, _) => model.uid,
        (0x8400_0050, _) if model.is_dry => [0x1_0000, 0, 0, 0],
        (0x8400_0051, _) if model.is_dry => [0; 4],
        (0xc400_0053, _) if model.is_dry => [NO_ENTROPY, 0, 0, 0],
        (0x8400_0050, _) => [NOT_SUPPORTED, 0, 0, 0],
        (psci::PSCI_SYSTEM_OFF, _) => model.stop("power off"),
        (psci::PSCI_SYSTEM_RESET, _) => model.stop("reset"),
        (0xc600_0012, Some(_)) => [0, x[1] + (1 << 32), 0, 0],
        (0xc600_001b, Some(_)) => [0, x[1] + (1 << 32), x[2] + 1, 0],
        (function @ 0xc600_0002..=0xc600_0008, Some(granule)) if x[2..] == [0, 0] => {
            [model.vendor_call(function & 0xf, x[1], granule), 0, 0, 0]
        }
        _ => model.stop("an unexpected call"),
    };
}

impl Model {
    fn vendor_call(&mut self, number: u32, argument: u64, granule: u64) -> u64 {
        if number < 7 || argument == CONSOLE {
            self.say(format_args!("call {number} {argument:#x}"));
        }
        match (number, argument) {
            (2 | 5, 0) => return granule,
            (6, 0) if !self.has_guard => return NOT_REQUIRED,
            (6, 0) => {}
            (7 | 8, CONSOLE) if self.has_guard => self.set_console(number == 7),
            (7 | 8, page) if self.has_guard && page.is_multiple_of(granule) => {
                self.open[0] += if number == 7 { 1 } else { -1 }
            }
            (3 | 4, page) if page.is_multiple_of(granule) => {
                self.open[1] += if number == 3 { 1 } else { -1 }
            }
            _ => self.stop("an unexpected call"),
        }
        0
    }

    fn set_console(&mut self, is_mapped: bool) {
        self.stage_2[0] = if is_mapped { BLOCK } else { 0 };
    }

    fn say(&mut self, message: fmt::Arguments<'_>) {
        if let Some(out) = &mut self.out {
            let _ = writeln!(out, "model: {message}");
        }
    }

    fn stop(&mut self, why: &str) -> ! {
        let console = if self.stage_2[0] == 0 { "unmapped" } else { "mapped" };
        let left = if self.open == [0; 2] { "" } else { ", other pages open" };
        self.say(format_args!("{why}, console {console}{left}"));
        loop {
            let _ = psci::system_off::<Smc>();
        }
    }
}
