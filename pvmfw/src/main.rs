//! Protected VM firmware: the first code that runs in a VM whose host is not trusted.
//!
//! Every decision is `pvmfw_core`'s. This crate gives it a machine, and carries out its plan.

#![no_std]
#![no_main]

extern crate alloc;

#[allow(unsafe_code)]
mod arch;
mod console;
mod disk;
mod failure;
mod machine;
mod vm;

use core::convert::Infallible;

use pvmfw_core::{Refusal, Slot};

use crate::console::say;
use crate::vm::Vm;

/// The whole boot. It starts with the MMU on and the heap ready, and returns only to refuse.
fn boot(slot: &Slot<'_>, tree_address: u64, memory: arch::Memory) -> Result<Infallible, Refusal> {
    let vm = Vm::open(slot.platform, memory)?;
    let plan = pvmfw_core::boot(slot, arch::config(), tree_address, &vm);

    // Each byte on the console leaves the VM, so this is only for someone who has a reason to read.
    if plan.as_ref().map_or(true, |plan| plan.keeps_console) {
        let (version, hypervisor) = (env!("CARGO_PKG_VERSION"), vm.hypervisor.name());
        say!("version {version}, platform {}, hypervisor {hypervisor}", slot.platform);
    }
    let plan = plan?;
    say!("the guest is verified{}", if plan.debuggable { ", and debuggable" } else { "" });

    vm.enter(&plan)
}
