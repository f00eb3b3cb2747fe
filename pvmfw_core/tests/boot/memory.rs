//! The memory that a guest's signature asks for.

use pvmfw_core::Cause;
use pvmfw_core::Reason::{InvalidFdt, PayloadVerificationFailed};

use crate::tree::with_cpus;
use crate::vm::Vm;

const MIB: u64 = 1 << 20;
const POOL: &str = "/reserved-memory/restricted_dma_reserved";

fn needing(vm: &Vm, mib: &str) -> Vm {
    vm.clone().signed(|vbmeta| vbmeta.property("pvmfw.memory", mib.as_bytes()))
}

/// Demands that a guest boots if it needs `mib`, and not if it needs one more.
#[track_caller]
fn assert_leaves(vm: &Vm, mib: u64) {
    needing(vm, &mib.to_string()).plan();
    let refusal = needing(vm, &(mib + 1).to_string()).run().0.unwrap_err();
    assert_eq!(refusal.cause(), Cause::MemoryTooSmall, "{refusal}");
}

fn with_ram(start: u64, end: u64) -> Vm {
    Vm::crosvm().edit("/memory", |node| _ = node.set_u64s("reg", &[start, end - start]))
}

#[test]
fn a_guest_boots_with_exactly_its_signed_memory_and_not_with_less() {
    // Of 256 MiB the pool takes 8, and the two CPUs one each.
    let enough = 0x8000_0000 + 255 * MIB;
    needing(&with_ram(0x8000_0000, enough), "245").plan();
    for lack in [4096, MIB] {
        needing(&with_ram(0x8000_0000, enough - lack), "245")
            .assert_refused(InvalidFdt, "needs 245 MiB, and the guest would have 244");
    }
    needing(&Vm::crosvm(), &u64::MAX.to_string()).assert_refused(InvalidFdt, "would have 246");
}

#[test]
fn bounce_buffers_cpus_and_the_firmware_s_place_are_not_the_guest_s_memory() {
    let pool = |name, value: &[u64]| Vm::crosvm().edit(POOL, |node| _ = node.set_u64s(name, value));
    assert_leaves(&Vm::crosvm(), 246);
    assert_leaves(&pool("size", &[64 * MIB]), 190);
    assert_leaves(&pool("size", &[256 * MIB]), 0);
    assert_leaves(&pool("reg", &[0x8400_0000, 32 * MIB]), 222);
    for (cpus, mib) in [(4, 244), (5, 243), (16, 232)] {
        assert_leaves(&with_cpus(cpus), mib);
    }
    assert_leaves(&with_ram(0x7fc0_0000, 0x9000_0000), 246);
    // It has 1 GiB, 8 CPUs and no pool.
    assert_leaves(&Vm::qemu(), 1016);
}

#[test]
fn the_signed_memory_is_one_whole_number() {
    for value in ["", "-1", "1.5", "64M", "0x40", " 64", "18446744073709551616"] {
        needing(&Vm::crosvm(), value)
            .assert_refused(PayloadVerificationFailed, "is not a number of MiB");
    }
    let twice = Vm::crosvm()
        .signed(|vbmeta| vbmeta.property("pvmfw.memory", b"999").property("pvmfw.memory", b"1"));
    assert_eq!(twice.run().0.unwrap_err().cause(), Cause::PropertyInvalid);
}
