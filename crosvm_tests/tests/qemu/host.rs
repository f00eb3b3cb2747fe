//! A host that lies about where things are, or that gives as much as it may.

use config_header::Entry;
use crosvm_tests::{Stub, Vm};
use dtbo_apply::Tree;
use pvmfw_core::Cause;
use pvmfw_core::Reason::{InternalError, InvalidFdt, InvalidPayload, InvalidRamdisk};
use test_support::{real_trees, vector};

use crate::vm;

const SPARE: u64 = 0x8200_0000;

fn with_initrd() -> Vm {
    vm().guest(&vector("guest/kernel-unsigned.bin"), Some(b"initrd"))
}

#[test]
fn a_kernel_that_overlaps_or_leaves_ram_is_refused() {
    for (config, cause) in [
        ("kernel-address = <0x7fe00000>;", "overlaps the firmware"),
        ("kernel-address = <0x40000000>;", "is not inside RAM"),
        ("kernel-address = <0x83fff000>;", "is not inside RAM"),
        ("kernel-address = <0x83dff000>;", "overlaps the tree"),
        ("kernel-size = <0xffffffff 0xffffffff>;", "empty or wraps"),
        ("kernel-size = <0>;", "empty or wraps"),
    ] {
        vm().host(&format!("config {{ {config} }};"))
            .run_as_checked()
            .refused(InvalidPayload, cause);
    }
}

#[test]
fn an_initrd_that_overlaps_or_leaves_ram_is_refused() {
    let at = |start: u64, end: u64| {
        with_initrd().host(&format!(
            "chosen {{ linux,initrd-start = <{start}>; linux,initrd-end = <{end}>; }};"
        ))
    };
    at(0x7fc0_0000, 0x7fc0_1000).run_as_checked().refused(InvalidRamdisk, "overlaps the firmware");
    at(0x8000_3fff, 0x8000_4005).run_as_checked().refused(InvalidRamdisk, "overlaps the kernel");
    at(0x83ff_ffff, 0x8400_0005).run_as_checked().refused(InvalidRamdisk, "is not inside RAM");
    at(SPARE, SPARE - 1).run_as_checked().refused(InvalidRamdisk, "empty or wraps");
    at(0x8000_f000, 0x8000_f006)
        .load(0x8000_f000, b"initrd")
        .run()
        .refused(InvalidPayload, "the running kernel");
    vm().host("chosen { linux,initrd-start = <0x82000000>; };")
        .run()
        .refused(InvalidFdt, "must come together");
    // In the last page of a block that is mapped already.
    let kernel = [vector("guest/kernel-unsigned.bin"), vec![0; 0x40_0000 - 0x2000 - 5333]].concat();
    let mut vm =
        at(0x803f_fffa, 0x8040_0000).guest(&kernel, Some(b"initrd")).load(0x803f_fffa, b"initrd");
    vm.kernel.drain(0x3f_f000..0x3f_f008);
    vm.run().booted();
}

#[test]
fn memory_that_is_declared_but_not_there_is_refused() {
    let vm = vm().host("memory { reg = <0 0x80000000 1 0>; }; config { kernel-address = <1 0>; };");
    let outcome = vm.run_as_checked().refused(InvalidFdt, "the host gave no memory at 0x1000");
    assert_eq!(outcome.cause(), Cause::MemoryMissing);
}

#[test]
fn x0_must_point_at_a_tree_in_ram() {
    for (x0, cause) in [
        (0, "not 8-byte aligned inside"),
        (0x4000_0000, "not 8-byte aligned inside"),
        (0x7fe0_0000, "not 8-byte aligned inside"),
        (vm().tree_address() + 4, "not 8-byte aligned inside"),
        (u64::MAX - 7, "not 8-byte aligned inside"),
        (SPARE, "the magic is missing"),
        (0x10_0000_0000, "the host gave no memory at 0x100000000"),
    ] {
        vm().enter(Stub::with_tree(x0)).run().refused(InvalidFdt, cause);
    }
}

#[test]
fn a_wrong_value_in_the_tree_is_named() {
    let window = "pcie { ranges = <0x2000000 0 0x7fe00000 0 0x7fe00000 0 0x1000>; };";
    vm().host(window).run_as_checked().refused(
        InvalidFdt,
        "/pcie@10000000: a window at 0x7fe00000..0x7fe01000 overlaps the firmware",
    );
}

#[test]
fn the_firmware_runs_only_where_it_was_linked() {
    let (vm, elsewhere) = (vm(), 0x5000_0000);
    let moved = |entry| {
        vm.clone()
            .load(entry, &vm.image())
            .enter(Stub { entry, ..Stub::with_tree(vm.tree_address()) })
            .run()
    };
    let outcome = moved(elsewhere);
    outcome.assert_reported(InternalError, "must be entered at its link address");
    assert_eq!(outcome.cause(), Cause::WrongEntry);
    assert_eq!(outcome.memory(linker::SCRATCH), vec![0; 2 << 20]);
    // It cannot even place its exception vectors, so it touches nothing at all.
    let outcome = moved(elsewhere + 8);
    assert_eq!((outcome.status, &*outcome.console), (Some(1), ""));
    assert!(outcome.errors.contains("was reset"), "{}", outcome.errors);
}

#[test]
fn the_firmware_runs_only_at_el1() {
    vm().qemu("-machine virtualization=on").run().assert_reported(InternalError, "at EL1");
}

fn under_crosvm(vm: Vm, mut tree: Tree) -> Tree {
    let outcome = vm.clone().under_crosvm(SPARE, tree.clone()).run().booted();
    vm.describe_guest(&mut tree, 0);
    let vm = vm.slot(pvmfw_core::Platform::Crosvm, &vector("keys/rsa4096.avbpubkey"));
    vm.check(Some(&tree)).assert_true_of(&outcome);
    assert!(outcome.handover().starts_with(&vector("guest/sha256-rsa4096.next.bcc")));
    outcome.tree()
}

#[test]
fn the_image_accepts_every_real_crosvm_tree() {
    for name in real_trees().iter().filter(|name| name.contains("crosvm")) {
        let tree = under_crosvm(vm(), Tree::parse(&vector(name)).unwrap());
        assert!(tree.node("/uart@3f8").is_some(), "{name}");
    }
}

#[test]
fn the_heap_and_the_stack_hold_the_largest_inputs_at_once() {
    let (host, overlay) = crosvm_tests::largest::trees();
    let tree = under_crosvm(vm().blobs(&[(Entry::Overlay, &overlay)]), host);
    assert!(tree.node("/cpus/cpu-map/socket255/cluster0/core0/thread0").is_some());
    assert!(tree.node("/opp-table-15/opp63").is_some() && tree.node("/chain30").is_some());
    assert!(crosvm_tests::largest::boot(vm()).run().booted().tree().node("/chain30").is_some());
}

#[test]
fn the_heap_holds_a_root_with_the_most_children() {
    let mut host = Tree::parse(&vector("trees/crosvm-1cpu.dtb")).unwrap();
    // `under_crosvm` adds one more.
    let room = dtbo_apply::MAX_MEMBERS - host.root().children().count() - 1;
    (0..room).for_each(|index| _ = host.root_mut().ensure_child(&format!("n{index}")));
    assert!(under_crosvm(vm(), host).node("/n0").is_none());
}
