//! The slot, the config data and the trusted overlay.

use bcc_handover::{Handover, Mode, Stage};
use config_header::{Entry, ReservedBlob};
use dtbo_apply::{Blob, Node, Tree};
use pvmfw_core::Reason::{InvalidConfigData, InvalidDiceHandover, SecretDerivationFailed};
use pvmfw_core::{Platform, Slot, SlotError};
use test_support::{dtc, root_overlay, vector};

use crate::vm::{INITRD, Vm};

#[test]
fn the_slot_s_layout_is_frozen() {
    let head = [&[0xaa; 8][..], b"PVMFSLOT", &[1, 0, 0, 0], &[0, 0x10, 0, 0]].concat();
    let mut image = [&head[..], &[0xbb; 4000]].concat();
    let mut slot = Slot::new(Platform::QemuVirt, b"key");
    (slot.min_rollback_index, slot.rkp_rollback_index) = (5, Some(6));
    slot.write(&mut image).unwrap();
    let numbers = [1, 1, 5, 0, 6, 0, 3, 0xbbbb_bbbb].map(u32::to_le_bytes).concat();
    assert_eq!(image[..2113], [&head[..], &numbers, b"key", &[0; 2053], &[0xbb]].concat());
    assert_eq!((Slot::read(&image), Slot::binary_size(&image)), (Ok(slot), Ok(4096)));
    let (mut other, plain) = (image.clone(), Slot::new(Platform::Crosvm, b""));
    plain.write(&mut other).unwrap();
    assert_eq!(Slot::read(&other), Ok(plain));

    let with = |at: usize, value| {
        let mut image = image.clone();
        image[at] = value;
        Slot::read(&image).unwrap_err()
    };
    let errors =
        [SlotError::Missing, SlotError::Version(3), SlotError::Platform(99), SlotError::KeySize];
    assert_eq!([with(8, 0), with(16, 3), with(24, 99), with(49, 9)], errors);
    assert_eq!(Slot::read(&image[..2111]), Err(SlotError::Missing));
}

#[test]
fn each_platform_keeps_its_number_and_has_its_ports_in_one_page() {
    let facts = |it: &Platform| (*it as usize, it.name(), it.console(), it.failure_port());
    let expected = [(0, "crosvm", 0x3f8, Some(0x2f8)), (1, "qemu-virt", 0x900_0000, None)];
    assert_eq!(Platform::ALL.iter().map(facts).collect::<Vec<_>>(), expected);
    for (.., console, port) in Platform::ALL.iter().map(facts) {
        assert!(port.is_none_or(|port| port / 4096 == console / 4096));
    }
}

#[test]
fn there_is_no_default_key() {
    let mut vm = Vm::crosvm();
    vm.slot.key = &[];
    vm.assert_refused(InvalidConfigData, "no AVB key");
    vm.slot.key = &[0; 520];
    vm.assert_refused(InvalidConfigData, "the key has 0 bits");
}

#[test]
fn a_bare_handover_is_not_config_data() {
    let vm = Vm::crosvm();
    let (outcome, _) = vm.run_with(&vm.blobs[0].1, &vm.tree.to_bytes().unwrap());
    assert_eq!(outcome.unwrap_err().reason(), InvalidConfigData);
    let check =
        |config| pvmfw_core::check_config(&vm.slot, config, &|_| ()).map_err(|it| it.reason());
    assert_eq!((check(&vm.blobs[0].1), check(&vm.config())), (Err(InvalidConfigData), Ok(())));
}

#[test]
fn what_is_not_understood_gets_a_warning() {
    let vm = Vm::crosvm().blob(Entry::RollbackPolicies, vec![0; 4]);
    let mut config = vm.config();
    (config[4], config[12]) = (9, 2);
    let (outcome, warnings) = vm.run_with(&config, &vm.tree.to_bytes().unwrap());
    assert_eq!(outcome.unwrap().handover, Vm::crosvm().plan().handover);

    assert_eq!(warnings, ["config version 1.9 is read as 1.4", "config flags 0x2 are unknown"]);
    assert!(Vm::crosvm().run().1.is_empty());
}

#[test]
fn a_handover_must_verify_and_have_room_for_the_guest() {
    let mut forged = vector("dice/ed25519-normal.bcc");
    forged[4] ^= 1;
    Vm::crosvm().blob(Entry::Handover, forged).assert_refused(InvalidDiceHandover, "CDI_attest");

    let mut chain = vector("dice/ed25519-normal.bcc");
    for length in 3..=32 {
        chain = Handover::verify(&chain)
            .unwrap()
            .derive(&Stage::new("s", 1, Mode::Normal))
            .unwrap()
            .to_vec();
        if length == 31 {
            let plan = Vm::crosvm().blob(Entry::Handover, chain.clone()).plan();
            assert_eq!(plan.handover_pages, 0x7fe0_0000..0x7fe0_4000);
        }
    }
    Vm::crosvm()
        .blob(Entry::Handover, chain)
        .assert_refused(SecretDerivationFailed, "32 certificates");
}

fn overlaid(source: &str) -> Vm {
    Vm::crosvm().blob(Entry::Overlay, dtc(&format!("/plugin/; {source}")))
}

#[test]
fn the_overlay_sees_our_labels_and_never_the_host_s() {
    let vm = overlaid("&intc { a; }; &swiotlb { b; }; &clk { c; }; &cpu1 { d; };");
    let vm = vm.host(r#"__symbols__ { intc = "/timer"; hosts = "/intc"; };"#);
    let pool = "/reserved-memory/restricted_dma_reserved";
    for (path, name) in [("/intc", "a"), (pool, "b"), ("/pclk@3M", "c"), ("/cpus/cpu@1", "d")] {
        assert_eq!(vm.guest_property(path, name), Some(vec![]), "{path}");
    }
    let vm = vm.blob(Entry::Overlay, dtc("/plugin/; &hosts { a; };"));
    vm.assert_refused(InvalidConfigData, "the label hosts is not");
}

#[test]
fn a_bad_overlay_is_bad_config_data() {
    Vm::crosvm()
        .blob(Entry::Overlay, b"junk".into())
        .assert_refused(InvalidConfigData, "(overlay): this is not");
    overlaid("&{/nowhere} { a; };").assert_refused(InvalidConfigData, "/nowhere");
}

#[test]
fn the_trees_in_config_data_share_80_kib_and_2560_items() {
    let overlay = root_overlay("a;");
    let taken = Blob::parse(&overlay).unwrap();
    let with = |reference: &dyn Fn(&mut Node)| {
        let mut tree = Tree::parse(&dtc("/ { };")).unwrap();
        reference(tree.root_mut());
        let vm = Vm::crosvm().blob(Entry::Overlay, overlay.clone());
        vm.blob(Entry::ReferenceTree, tree.to_bytes().unwrap())
    };
    // A value grows by whole cells, and a name by bytes.
    let large =
        |size: usize| with(&|root| _ = root.set(&"a".repeat(1 + size % 4), &vec![0; size & !3]));
    let around = Blob::parse(&large(0).blobs[2].1).unwrap().content_size();
    let room = 80 * 1024 - taken.content_size() - around;
    large(room).plan();
    large(room + 1).assert_refused(InvalidConfigData, "more than 81920 bytes");
    let many =
        |count| with(&|root| (1..count).for_each(|n| _ = root.ensure_child(&format!("n{n}"))));
    many(2560 - taken.items()).plan();
    many(2561 - taken.items()).assert_refused(InvalidConfigData, "2560 nodes");
}

#[test]
fn the_overlay_cannot_move_a_range_or_set_the_firmware_s_flags() {
    let overlay = root_overlay(
        r#"chosen { linux,initrd-start = <1>; avf,new-instance; kaslr-seed = <0 0>; bootargs = "hostname=h init=/x"; };
        config { kernel-address = <1>; };
        reserved-memory {
            dice { reg = <0 0 0 0>; status = "disabled"; };
            pvmfw@7fc00000 { reg = <0 0 0 0>; status = "disabled"; reusable; };
        };"#,
    );
    let (plain, vm) = (Vm::crosvm(), Vm::crosvm().blob(Entry::Overlay, overlay));
    assert_eq!(vm.plan().entry, plain.plan().entry);
    assert_eq!(
        vm.guest_tree().node("/reserved-memory"),
        plain.guest_tree().node("/reserved-memory")
    );
    for name in ["linux,initrd-start", "avf,new-instance", "kaslr-seed"] {
        assert_eq!(
            vm.guest_property("/chosen", name),
            plain.guest_property("/chosen", name),
            "{name}"
        );
    }
    assert_eq!(vm.guest_property("/chosen", "bootargs").unwrap(), b"panic=-1 hostname=h\0");
    let start = vm.with_initrd("initrd_normal").guest_property("/chosen", "linux,initrd-start");
    assert_eq!(start.unwrap(), INITRD.to_be_bytes());
}

#[test]
fn a_debug_policy_counts_only_under_a_debug_chain() {
    for (source, bootargs) in [
        ("&{/} { also; avf { guest { common { log = <1>; }; }; }; };", "panic=-1 console=ttyS0\0"),
        ("&{/} { also; }; &{/avf} { guest { common { log = <2>; }; }; };", "panic=-1\0"),
        ("&{/} { also; virtualization@0 { guest@1 { }; }; };", "panic=-1\0"),
    ] {
        let normal = overlaid(source);
        assert_eq!(normal.plan().tree, Vm::crosvm().plan().tree);
        assert!(normal.run().1[0].contains("debug policy"));
        let debug = normal.blob(Entry::Handover, vector("dice/ed25519-debug.bcc"));
        assert_eq!(debug.guest_property("/", "also"), Some(vec![]));
        assert_eq!(debug.guest_property("/chosen", "bootargs").unwrap(), bootargs.as_bytes());
    }
}

#[test]
fn a_guest_node_elsewhere_is_no_debug_policy() {
    let vm = overlaid("&{/} { other { guest { x; }; }; avf { other { }; }; };");
    assert_eq!(vm.guest_property("/other/guest", "x"), Some(vec![]));
}

#[test]
fn the_host_cannot_set_a_debug_policy() {
    let vm = Vm::crosvm().blob(Entry::Handover, vector("dice/ed25519-debug.bcc"));
    let hostile = vm
        .clone()
        .host("avf { guest { common { log = <1>; }; }; }; virtualization { guest { x; }; };");
    assert_eq!(hostile.plan().tree, vm.plan().tree);
}

fn with_blobs(name: &str, page_kib: &str, blobs: &[ReservedBlob<'_>]) -> Vm {
    let vm = Vm::crosvm().blob(Entry::ReservedMemory, ReservedBlob::write_all(blobs).unwrap());
    vm.signed(|vbmeta| {
        vbmeta
            .property("com.android.virt.name", name.as_bytes())
            .property("com.android.virt.page_size", page_kib.as_bytes())
    })
}

#[test]
fn reserved_blobs_go_to_the_guest_that_they_name_each_in_a_page_of_its_size() {
    let blobs = [
        ReservedBlob::new("ours", "x,first", b"abc", true),
        ReservedBlob::new("ours2", "x,theirs", b"secret", true),
        ReservedBlob::new("ours", "x,second", &[7; 4096], false),
    ];
    for kib in [4, 16, 64] {
        let vm = with_blobs("ours", &kib.to_string(), &blobs);
        let page = |index: u64| 0x7fe0_0000 + index * kib * 1024;
        assert_eq!(
            vm.plan().blobs,
            [(page(1)..page(2), blobs[0].bytes), (page(2)..page(3), blobs[2].bytes)]
        );
        for (index, blob) in [(1, blobs[0]), (2, blobs[2])] {
            let property =
                |name| vm.guest_property(&format!("/reserved-memory/blob@{:x}", page(index)), name);
            assert_eq!(
                property("reg").unwrap(),
                [page(index), blob.bytes.len() as u64].map(u64::to_be_bytes).concat()
            );
            assert_eq!(
                property("compatible").unwrap(),
                format!("{}\0", blob.compatible).as_bytes()
            );
            assert_eq!(property("no-map").is_some(), blob.no_map);
        }
    }
    assert!(with_blobs("our", "4", &blobs).plan().blobs.is_empty());
    let unnamed =
        [ReservedBlob::new("vm_entry", "x", b"1", false), ReservedBlob::new("", "x", b"1", false)];
    assert!(
        Vm::crosvm()
            .blob(Entry::ReservedMemory, ReservedBlob::write_all(&unnamed).unwrap())
            .plan()
            .blobs
            .is_empty()
    );
}

#[test]
fn reserved_blobs_must_fit() {
    let blob = |size| ReservedBlob::new("ours", "x", vec![1; size].leak(), false);
    with_blobs("ours", "4", &[blob(4097)])
        .assert_refused(InvalidConfigData, "larger than the guest's page");
    assert_eq!(with_blobs("ours", "16", &[blob(4097)]).plan().blobs.len(), 1);
    assert_eq!(with_blobs("ours", "4", &[blob(1); 63]).plan().blobs.len(), 63);
    with_blobs("ours", "4", &[blob(1); 64]).assert_refused(InvalidConfigData, "no page left");
    assert_eq!(with_blobs("ours", "64", &[blob(65536)]).plan().blobs.len(), 1);
    let named = |size| ReservedBlob::new("ours", "x".repeat(size).leak(), b"1", false);
    assert_eq!(with_blobs("ours", "4", &[named(128)]).plan().blobs.len(), 1);
    with_blobs("ours", "4", &[named(129)]).assert_refused(InvalidConfigData, "more than 128");
    with_blobs("other", "4", &[blob(65537)])
        .assert_refused(InvalidConfigData, "more than 65536 bytes");
    Vm::crosvm()
        .blob(Entry::ReservedMemory, vec![1, 0, 0, 0])
        .assert_refused(InvalidConfigData, "entry 4");
}
