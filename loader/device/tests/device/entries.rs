//! What the loader gives pvmfw beside its secrets: config entries 1 to 3, and the stored rollback
//! indexes in its certificate.

use config_header::Entry;
use dtbo_apply::Tree;
use file_formats::android;
use loader_core::Cause;
use loader_core::misc::BootSlot;
use test_support::{dtc, root_overlay};

use crate::android_build::table;
use crate::fixture::{self, RELEASE, signed, vbmeta};
use crate::images::with;
use crate::simulation::{Boot, Device};

const REFERENCE: &str = "avf { secretkeeper_public_key = [01 02]; };";

fn entry(boot: &Boot, entry: Entry) -> Option<Tree> {
    boot.config().get(entry).map(|blob| Tree::parse(blob).unwrap())
}

#[test]
fn an_overlay_and_a_reference_tree_are_signed_with_pvmfw_and_passed_on() {
    let folder = fixture::device("");
    let plain = Device::load(&folder).boot();
    assert!(
        [Entry::Overlay, Entry::VmDtbo, Entry::ReferenceTree]
            .iter()
            .all(|&it| entry(&plain, it).is_none())
    );
    assert!(plain.tree().node("/avf").is_none());

    let (overlay, reference) = (root_overlay("for-guests;"), dtc(&format!("/ {{ {REFERENCE} }};")));
    folder.write("images/pvmfw_overlay.dtbo", &overlay);
    folder.write("images/pvmfw_reference.dtb", &[&reference[..], &[0; 100_000]].concat());
    folder.run(&format!("sign {RELEASE} -o new"));
    let boot = Device::load(&folder).flash("pvmfw_a", &folder.read("new/pvmfw.img")).boot();
    assert_eq!(entry(&boot, Entry::Overlay), Tree::parse(&overlay).ok());
    assert_eq!(entry(&boot, Entry::ReferenceTree), Tree::parse(&reference).ok());
    let host = boot.tree();
    let key = host.node("/avf/reference/avf").unwrap().property("secretkeeper_public_key");
    assert!(key == Some(&[1, 2]) && host.root().property("for-guests").is_none());
    assert!(
        boot.seal() == plain.seal()
            && boot.handover().cdi_attest() != plain.handover().cdi_attest()
    );

    folder.write(
        "images/pvmfw_overlay.dtbo",
        &root_overlay(&format!("a = [{}];", "00".repeat(30 << 10))),
    );
    folder.fails(1, &format!("sign {RELEASE} -o large"), "the limit of 30 KiB");
}

#[test]
fn only_the_signers_of_pvmfw_have_a_say_in_its_entries() {
    let (device, overlay) = (Device::new(""), root_overlay("a;"));
    let digest = "com.android.build.microdroid-vendor.root_digest";
    let image = android::boot(&fixture::kernel(b""), b"", "").unwrap();
    let image = signed("boot", &image, "avb", |it| {
        it.property("pvmfw.overlay", &overlay).property(digest, b"00")
    });
    let boot = device.clone().flash("boot_a", &image).boot().is("a green", "");
    assert!(entry(&boot, Entry::Overlay).is_none() && entry(&boot, Entry::ReferenceTree).is_none());

    let of_top = |key, value| {
        device.clone().flash("vbmeta_a", &vbmeta("avb", |it| it.property(key, value))).boot()
    };
    assert_eq!(of_top("pvmfw.overlay", &overlay).config().get(Entry::Overlay), Some(&overlay[..]));
    for key in ["pvmfw.overlay", "pvmfw.reference_tree"] {
        of_top(key, b"no tree").is("b green", "slot a is unbootable").because(Cause::BadImage);
    }
}

#[test]
fn the_reference_tree_may_be_the_host_tree_s_and_gets_the_vendor_s_digest() {
    let mut device = Device::new("");
    let digest = "com.android.build.microdroid-vendor.root_digest";
    device.flash("vbmeta_a", &vbmeta("avb", |it| it.property(digest, b"abcd")));
    let overlay = root_overlay(&format!("avf {{ reference {{ {REFERENCE} }}; }};"));
    let boot = with(&device, "dtbo", &android::dtbo(&overlay).unwrap());
    let expected = REFERENCE.replace('}', "vendor_hashtree_descriptor_root_digest = [61626364]; }");
    let expected = Tree::parse(&dtc(&format!("/ {{ {expected} }};"))).unwrap();
    assert_eq!(boot.tree().node("/avf/reference/avf"), expected.node("/avf"));
    assert_eq!(entry(&boot, Entry::ReferenceTree), Some(expected));
}

#[test]
fn the_vm_dtbo_goes_to_pvmfw_and_never_into_the_host_s_tree() {
    let [a, b, c] = ["a;", "b;", "c;"].map(root_overlay);
    let image = table(&[(0, 0, a.clone()), (1 << 31 | 7, 0, b), (1 << 31, 0, c.clone())]);
    let mut device = Device::new("");
    let is_in_host =
        |boot: &Boot| ["a", "b", "c"].map(|it| boot.tree().root().property(it).is_some());
    let boot = with(&device, "dtbo", &image);
    assert!(
        boot.config().get(Entry::VmDtbo) == Some(&c) && is_in_host(&boot) == [true, false, false]
    );
    assert!(boot.command_line().contains("dtbo_idx=0 androidboot.hypervisor.vm_dtbo_idx=2 "));
    with(&device, "dtbo", &table(&[(1 << 31, 0, c.clone()), (1 << 31, 0, c)]))
        .is("b green", "a second VM DTBO");

    let mut with_index = |index: &str| {
        let text = format!("androidboot.hypervisor.vm_dtbo_idx={index}");
        with(device.flash("vbmeta_a", &vbmeta("avb", |it| it.command_line(&text))), "dtbo", &image)
    };
    let boot = with_index("0");
    assert!(boot.config().get(Entry::VmDtbo) == Some(&a) && is_in_host(&boot) == [false; 3]);
    assert_eq!(boot.command_line().matches("dtbo_idx").count(), 1);
    with_index("3").is("b green", "no entry 3").because(Cause::BadImage);
    with_index("x").is("b green", "not a number").because(Cause::BadCommandLine);
}

#[test]
fn the_certificate_has_the_indexes_that_are_stored_once_linux_runs() {
    let mut device = Device::new("--rollback-index 3");
    let stored = |boot: &Boot| boot.handover().certificates()[2].stored_indexes().unwrap();
    let all_at = |index| {
        let names = ["bl1", "bl2", "vbmeta", "boot", "vendor_boot", "dtbo", "pvmfw"];
        names.map(|name| (name.to_owned(), index)).into()
    };
    let on_trial = device.edit_slots(|slots| slots.activate(BootSlot::A)).boot();
    assert_eq!((stored(&on_trial), device.indexes()), (all_at(0), [0; 8]));
    let proven = device.edit_slots(|slots| slots.mark_successful(BootSlot::A)).boot();
    assert_eq!((stored(&proven), device.indexes()), (all_at(3), [3, 3, 3, 0, 3, 3, 3, 3]));
    assert_eq!(proven.seal(), on_trial.seal());
    assert_eq!(device.boot().handover().cdi_attest(), proven.handover().cdi_attest());
}

#[test]
fn a_slot_that_fails_after_the_step_leaves_no_secret_in_memory() {
    let mut device = Device::new("");
    let seal = device.clone().boot().seal();
    let image =
        signed("boot", &android::boot(b"no kernel", &[1; 1 << 20], "").unwrap(), "avb", |it| it);
    device.edit_slots(|slots| slots.mark_unbootable(BootSlot::B)).flip("recovery", 0);
    let boot = device.flash("boot_a", &image).boot().is("nothing", "not an arm64 Image");
    assert!(!boot.buffer.windows(32).any(|it| it == seal));
}
