//! The decisions of a pvmfw boot. [`boot`] takes bytes and a [`Machine`], and returns a [`Plan`]
//! for the firmware to carry out. So the code that ships also runs on a host. The only thing that
//! [`boot`] itself writes to is the instance disk, at an instance's first boot.
//!
//! The [`Slot`] (the settings inside the firmware) and the config data are trusted. The tree's
//! address and all that [`Machine::memory`] returns are the host's, and hostile. Each step turns a
//! claim into a type that a later step needs, so a boot that skips a step does not compile.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

#[macro_use]
mod refusal;

mod assignment;
mod cause;
mod claim;
mod command_line;
mod config;
mod console;
mod disk_salt;
mod guest;
mod guest_tree;
mod machine;
mod pages;
mod phandle;
mod placement;
mod plan;
mod platform;
mod progress;
mod random;
mod region;
mod secrets;
mod slot;
mod tree;

pub use cause::Cause;
pub use command_line::{has_room_for_panic, kernel_arguments};
pub use console::Console;
pub use guest::{Initrd, MEMORY_PROPERTY, SignedGuest, SignedKernel, arm64_image_size};
pub use machine::{DiskVisitor, Machine, PciBus};
pub use placement::MEMORY_FOR_CPU;
pub use plan::Plan;
pub use platform::Platform;
pub use progress::{Protection, Step};
pub use refusal::{Reason, Refusal};
pub use slot::{Feature, NamedMinimums, RetiredKey, Slot, SlotError};

use config::Trusted;
use guest::VerifiedGuest;
use pages::Pages;
use placement::Placement;
use secrets::Instance;
use tree::HostTree;

/// Decides a boot. `config` starts at the config data, and `tree_address` is x0 at entry.
pub fn boot<'a>(
    slot: &'a Slot<'a>,
    config: &'a [u8],
    tree_address: u64,
    machine: &dyn Machine,
) -> Result<Plan<'a>, Refusal> {
    let trusted = Trusted::load(slot, config, &|warning| machine.warn(warning))?;
    machine.passed(Step::Config);
    let host = HostTree::read(tree_address, &trusted, machine)?;
    machine.passed(Step::HostTree);
    let placement = Placement::check(&host)?;
    machine.passed(Step::Placement);
    let guest = VerifiedGuest::verify(&placement, &trusted.keys, machine)?;
    machine.passed(Step::Signature);
    let fitted = placement.fit(guest.needs(), &host, machine.granule())?;
    machine.passed(Step::Fit);
    let instance = Instance::choose(&guest, &host, &trusted, machine)?;
    machine.passed(Step::Rollback(instance.protection));
    let handover = instance.derive(&trusted.handover)?;
    let pages = Pages::place(handover.len(), &trusted.reserved, &guest)?;
    machine.passed(Step::Secrets);
    let tree = guest_tree::build(&host, &trusted, &guest, &instance, &pages, machine)?;
    Plan::new(fitted, &guest, tree, handover, pages)
}

/// Runs the checks of a boot that depend only on the slot and the config data. A tool that packs an
/// image can so refuse one that would never boot.
pub fn check_config(
    slot: &Slot<'_>,
    config: &[u8],
    warn: &dyn Fn(core::fmt::Arguments<'_>),
) -> Result<(), Refusal> {
    Trusted::load(slot, config, warn).map(drop)
}

/// Runs the checks of a boot that depend only on a signed guest and its key. A tool that signs a
/// guest can so refuse one that would never boot.
pub fn check_guest(kernel: &[u8], initrd: Option<&[u8]>, key: &[u8]) -> Result<(), Refusal> {
    SignedKernel::verify(kernel, key)?.with_initrd(initrd.as_ref().map(|it| it as _)).map(drop)
}
