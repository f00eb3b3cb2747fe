//! Where the host may put things.

use pvmfw_core::Reason::{InvalidFdt, InvalidPayload, InvalidRamdisk};

use crate::vm::{INITRD, KERNEL, KEY, TREE, Vm, sign};

const RAM_END: u64 = 0x9000_0000;
const POOL: &str = "/reserved-memory/restricted_dma_reserved";
/// The sample kernel's sizes: signed, in its header, and as a file.
const SIGNED: u64 = 5333;
const RUNNING: u64 = 0x1_0000;
const FILE: u64 = 0x4000;

fn kernel_at(address: u64, size: u64) -> Vm {
    Vm::crosvm().edit("/config", |node| {
        _ = node.set_u64s("kernel-address", &[address]).set_u64s("kernel-size", &[size])
    })
}

fn initrd_at(start: u64, end: u64) -> Vm {
    let vm = Vm::crosvm().with_initrd("initrd_normal");
    vm.edit("/chosen", |node| {
        _ = node.set_u64s("linux,initrd-start", &[start]).set_u64s("linux,initrd-end", &[end])
    })
}

fn pool_at(address: u64, size: u64) -> Vm {
    Vm::crosvm()
        .with_initrd("initrd_normal")
        .edit(POOL, |node| _ = node.set_u64s("reg", &[address, size]))
}

#[test]
fn the_kernel_lies_in_ram_and_clear_of_the_rest() {
    kernel_at(0x7fe0_0000, 1).assert_refused(InvalidPayload, "overlaps the firmware");
    kernel_at(0x7fff_ffff, 2).assert_refused(InvalidPayload, "overlaps the firmware");
    kernel_at(0x1000, 1).assert_refused(InvalidPayload, "not inside RAM");
    kernel_at(RAM_END - 1, 2).assert_refused(InvalidPayload, "not inside RAM");
    kernel_at(TREE - 1, 2).assert_refused(InvalidPayload, "overlaps the tree");
    kernel_at(KERNEL, 0).assert_refused(InvalidPayload, "empty or wraps");
    kernel_at(KERNEL, u64::MAX).assert_refused(InvalidPayload, "empty or wraps");
}

#[test]
fn the_initrd_lies_in_ram_and_clear_of_the_rest() {
    initrd_at(0x7fc0_0000, 0x7fc0_0001).assert_refused(InvalidRamdisk, "overlaps the firmware");
    initrd_at(KERNEL + FILE - 1, KERNEL + FILE + 5)
        .assert_refused(InvalidRamdisk, "overlaps the kernel");
    initrd_at(TREE, TREE + 6).assert_refused(InvalidRamdisk, "overlaps the tree");
    initrd_at(RAM_END - 5, RAM_END + 1).assert_refused(InvalidRamdisk, "not inside RAM");
    initrd_at(INITRD, INITRD).assert_refused(InvalidRamdisk, "empty or wraps");
    initrd_at(INITRD, INITRD - 1).assert_refused(InvalidRamdisk, "empty or wraps");
}

#[test]
fn half_a_range_is_an_error() {
    Vm::crosvm().without("/", "config").assert_refused(InvalidPayload, "are missing");
    let vm = Vm::crosvm().with_initrd("initrd_normal");
    for (path, name) in [
        ("/config", "kernel-address"),
        ("/config", "kernel-size"),
        ("/chosen", "linux,initrd-start"),
        ("/chosen", "linux,initrd-end"),
    ] {
        vm.clone().without(path, name).assert_refused(InvalidFdt, "must come together");
        let three_cells = vm.clone().edit(path, |node| _ = node.set_u32s(name, &[0; 3]));
        three_cells.assert_refused(InvalidFdt, "one cell or two");
    }
}

#[test]
fn the_tree_lies_in_ram() {
    for tree_address in [0, 0x7fc0_0000, 0x7fff_fff8, TREE + 4, (1 << 39) - 8, u64::MAX - 7] {
        Vm { tree_address, ..Vm::crosvm() }
            .assert_refused(InvalidFdt, "is not 8-byte aligned inside");
    }
    Vm { tree_address: RAM_END - 8, ..Vm::crosvm() }.assert_refused(InvalidFdt, "not inside RAM");
}

#[test]
fn the_guest_s_tree_needs_room_to_grow() {
    let overlay = test_support::root_overlay(&format!("filler = [{}];", "00".repeat(8192)));
    let vm = Vm::crosvm().blob(config_header::Entry::Overlay, overlay);
    let at = |tree_address| Vm { tree_address, ..vm.clone() };
    assert!(at(KERNEL - 16384).run().0.is_ok());
    at(KERNEL - 8192).assert_refused(InvalidFdt, "overlaps the running kernel");
    at(RAM_END - 8192).assert_refused(InvalidFdt, "the guest's tree at");
}

#[test]
fn nothing_lies_where_the_kernel_grows_and_the_host_s_bytes_there_are_cleared() {
    let vm =
        Vm::crosvm().signed(|vbmeta| vbmeta).host(&format!("dropped = [{}];", "00".repeat(999)));
    let at = |tree_address| Vm { tree_address, ..vm.clone() };
    at(KERNEL + RUNNING - 8).assert_refused(InvalidPayload, "the running kernel at");
    let (tree, plan) = (KERNEL + RUNNING, at(KERNEL + RUNNING).plan());
    let host_size = vm.tree.to_bytes().unwrap().len() as u64;
    assert_eq!(plan.zero, [KERNEL + SIGNED..tree, tree + plan.tree.len() as u64..tree + host_size]);
    // A file that is larger than the running kernel.
    assert_eq!(Vm::crosvm().plan().zero[0], KERNEL + SIGNED..KERNEL + 77824);
}

#[test]
fn fixed_bounce_buffers_touch_nothing_that_is_verified() {
    let reg = pool_at(0x8400_0000, 0x10_0000).guest_property(POOL, "reg").unwrap();
    assert_eq!(reg, [0x8400_0000u64, 0x10_0000].map(u64::to_be_bytes).concat());
    for (address, other) in [(KERNEL, "kernel"), (INITRD, "initrd"), (TREE, "tree")] {
        pool_at(address, 4096).assert_refused(InvalidFdt, &format!("overlaps the {other}"));
    }
    pool_at(KERNEL + FILE, 4096).assert_refused(InvalidPayload, "overlaps the bounce buffer pool");
    pool_at(0x7fe0_0000, 4096).assert_refused(InvalidFdt, "reg must lie inside RAM");
    pool_at(INITRD + 8, 4088).assert_refused(InvalidFdt, "aligned to 4096");
    Vm { granule: 16384, ..pool_at(INITRD + 4096, 16384) }
        .assert_refused(InvalidFdt, "aligned to 16384");
}

#[test]
fn regions_are_whole_pages_of_the_guest_and_granules_of_the_hypervisor() {
    let paged = |kib: &str| {
        Vm::crosvm().signed(|v| v.property("com.android.virt.page_size", kib.as_bytes()))
    };
    for kib in [4, 16, 64] {
        let vm = paged(&kib.to_string());
        assert_eq!(vm.plan().handover_pages, 0x7fe0_0000..0x7fe0_0000 + kib * 1024);
        let reg = [0x7fe0_0000, kib * 1024].map(u64::to_be_bytes).concat();
        assert_eq!(vm.guest_property("/reserved-memory/dice", "reg"), Some(reg));
    }
    let odd_ram = "memory { reg = <0 0x80000000 0 0x10001000>; };";
    assert!(Vm::crosvm().host(odd_ram).run().0.is_ok());
    paged("16").host(odd_ram).assert_refused(InvalidFdt, "RAM must be aligned to 16384");
    Vm { granule: 16384, ..Vm::crosvm().host(odd_ram) }
        .assert_refused(InvalidFdt, "RAM must be aligned");
    for name in ["size", "alignment"] {
        let small = paged("16").edit(POOL, |node| _ = node.set_u64s(name, &[4096]));
        small.assert_refused(InvalidFdt, "the pool must be aligned to 16384");
    }
    let huge = Vm::qemu().signed(|vbmeta| vbmeta.property("com.android.virt.page_size", b"512"));
    huge.assert_refused(InvalidPayload, "the handover cannot be placed");
}

#[test]
fn the_kernel_starts_on_a_page() {
    let kernel = sign(&KEY, |vbmeta| vbmeta, |_| ());
    let shifted = Vm::crosvm().guest([&[0; 4][..], &kernel].concat(), None);
    let vm = shifted
        .host(&format!("config {{ kernel-address = <{}>; kernel-size = <{FILE}>; }};", KERNEL + 4));
    vm.assert_refused(InvalidPayload, "does not start on a 4096-byte page");
}

#[test]
fn the_host_s_tree_may_have_2_mib() {
    let (vm, config) = (Vm::crosvm(), Vm::crosvm().config());
    let with_size = |size: u32| {
        let mut tree = vm.tree.to_bytes().unwrap();
        tree.resize(size as usize, 0);
        tree[4..8].copy_from_slice(&size.to_be_bytes());
        vm.run_with(&config, &tree).0.map(drop).map_err(|refusal| refusal.to_string())
    };
    assert_eq!(with_size(2 << 20), Ok(()));
    assert!(with_size((2 << 20) + 1).unwrap_err().contains("2097153 bytes, more than 2097152"));
}
