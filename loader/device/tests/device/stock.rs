//! A stock Android layout, which is signed already: avbtool's rollback locations, `init_boot`, `dtb`
//! and `vbmeta_system`.

use file_formats::android;
use loader_core::Cause;
use loader_core::misc::{BootSlot, Request};
use serde_json::json;
use test_support::{Folder, dtc, vector};

use crate::android_build::{self, IMAGES, table};
use crate::fixture::{self, RELEASE, kernel, key, signed, vbmeta};
use crate::simulation::Device;

pub const CELLS: &str = "#address-cells = <2>; #size-cells = <2>;";

/// A folder whose `images` are those of a stock layout, and not signed yet.
pub fn plain() -> Folder {
    let folder = fixture::release();
    folder.write("kernel", &kernel(b"stock"));
    folder.shell("rm images/product.img; printf init >ramdisk; printf vendor >vendor_ramdisk");
    android_build::boot_images(&folder, "images");
    let tree = |name| dtc(&format!("/ {{ {CELLS} compatible = \"{name}\"; }};"));
    folder.write(
        "images/dtb.img",
        &table(&[(0, 0, tree("other")), (0, 0, tree("linux,dummy-virt"))]),
    );
    folder
}

/// That folder with the releases `r1` and `r2`, and the device `d` at the first.
pub fn stock(state: &str) -> Folder {
    let folder = plain();
    let signer = if ["mfg", "rma"].contains(&state) { state } else { "avb" };
    android_build::sign(&folder, "r1", signer, 1);
    folder.write("images/system.img", &fixture::noise(11, 3 << 12));
    android_build::sign(&folder, "r2", signer, 2);
    folder.run(&format!(
        "create d --keys keys --images r1 --signed --rollback-index 50 --state {state}"
    ));
    folder
}

#[test]
fn it_boots_green_with_each_part_from_its_own_partition() {
    let device = Device::load(&stock("locked"));
    let boot = device.clone().boot().is("a green", "");
    assert!(boot.memory(&boot.plan().kernel).starts_with(&kernel(b"stock")));
    let initrd = String::from_utf8_lossy(boot.memory(&boot.plan().initrd)).into_owned();
    assert!(initrd.starts_with("vendorinitandroidboot.vbmeta.avb_version=1.0\n"), "{initrd}");
    // Linux drops a whole bootconfig that has a key twice.
    assert!(initrd.matches("avb_version").count() == 1 && initrd.contains("init_boot.digest"));
    assert_eq!(boot.tree().root().property("compatible"), Some(&b"linux,dummy-virt\0"[..]));

    for (name, at) in
        [("init_boot", 4096), ("dtb", 200), ("vbmeta_system", 700), ("vendor_boot", 9)]
    {
        device.clone().flip(&format!("{name}_a"), at).boot().is("b green", name);
    }
}

#[test]
fn each_location_has_its_own_index_and_none_is_the_bootloader_s_or_recovery_s() {
    let folder = stock("locked");
    let mut device = Device::load(&folder);
    for name in IMAGES {
        device.flash(&format!("{name}_a"), &folder.read(&format!("r2/{name}.img")));
    }
    device.boot().is("a green", "");
    for (name, stored) in [("vbmeta", 2), ("vbmeta_system", 12), ("boot", 22), ("init_boot", 32)] {
        let old = folder.read(&format!("r1/{name}.img"));
        let boot = device.clone().flash(&format!("{name}_a"), &old).boot();
        let text =
            format!("{name}_a: its rollback index {} is below the stored {stored}", stored - 1);
        // The other slot is older still.
        boot.is("recovery green", &text);
    }
    device.with(|drive, _| Request::Recovery.write(drive)).unwrap();
    device.boot().is("recovery green", "");

    assert_eq!(device.indexes(), [50, 50, 0, 22, 0, 0, 0, 0]);
    folder.write("d/secure-element", &device.memory.borrow());
    assert_eq!(
        folder.json("status d")["rollback_indexes"],
        json!({
            "bl1": 50, "bl2": 50, "recovery": 1, "vbmeta_system": 12, "boot": 22, "init_boot": 32,
            "vbmeta": 2, "vendor_boot": 2, "dtb": 2, "dtbo": 2, "pvmfw": 2,
        })
    );
}

#[test]
fn a_device_of_version_1_keeps_its_indexes_and_secrets_when_its_vbmeta_moves_to_location_0() {
    let mut device = Device::new("--rollback-index 5");
    let (seal, indexes) = (device.boot().seal(), device.indexes());
    assert!(device.memory.borrow().starts_with(b"PVMFWSE\x01"));
    let top = vbmeta("avb", |it| it.rollback_location(0).rollback_index(6));
    let mut on_trial = device.clone();
    on_trial.flash("vbmeta_a", &top).edit_slots(|slots| slots.activate(BootSlot::A));
    on_trial.boot().is("a green", "");
    assert_eq!(on_trial.indexes(), indexes);
    assert_eq!(device.flash("vbmeta_a", &top).boot().is("a green", "").seal(), seal);
    assert!(device.memory.borrow().starts_with(b"PVMFWSE\x02"));
    assert_eq!((indexes, device.indexes()), ([5, 5, 5, 0, 5, 5, 5, 5], [5, 5, 6, 0, 5, 5, 5, 5]));
    // Slot b has the last release from before the move.
    let older = vbmeta("avb", |it| it.rollback_location(0).rollback_index(5));
    let boot = device.flash("vbmeta_a", &older).boot().is("recovery green", "");
    assert_eq!(boot.log.matches("its rollback index 5 is below the stored 6").count(), 2);
}

#[test]
fn a_stock_device_that_an_earlier_release_has_booted_gives_the_same_secrets() {
    let folder = fixture::release();
    folder.write("d.tar.xz", &vector("frozen/device-2.tar.xz"));
    folder.shell("tar -xf d.tar.xz");
    assert_eq!(folder.json("status d")["rollback_indexes"]["vbmeta_system"], 11);
    let boot = Device::load(&folder).boot().is("a green", "");
    assert_eq!(boot.memory(&boot.plan().pvmfw)[8192..12288], vector("frozen/device-2.config"));
}

#[test]
fn an_optional_image_counts_only_if_a_vbmeta_names_it_and_changes_no_sealing_secret() {
    let folder = fixture::release();
    folder.write("images/init_boot.img", &android::boot(b"", b"init", "").unwrap());
    folder.write("images/dtb.img", &dtc(&format!("/ {{ {CELLS} mine; }};")));
    folder.shell("cp keys/stranger.pem keys/init_boot.pem");
    folder.run(&format!("create d {RELEASE}"));
    let mut device = Device::load(&folder);
    let with = device.boot();
    assert_eq!(with.memory(&with.plan().initrd), b"vendorinit");
    assert!(with.tree().root().property("mine").is_some());

    let without =
        device.clone().flash("vbmeta_a", &vbmeta("avb", |it| it)).boot().is("a green", "");
    assert_eq!(without.memory(&without.plan().initrd), b"vendorgeneric");
    assert!(without.tree().root().property("mine").is_none() && without.seal() == with.seal());
    let other = signed("init_boot", &android::boot(b"", b"new", "").unwrap(), "stranger", |it| it);
    let other = device.clone().flash("init_boot_a", &other).boot().is("a green", "");
    assert!(
        other.seal() == with.seal()
            && other.handover().cdi_attest() != with.handover().cdi_attest()
    );
    let uncovered = signed("boot2", b"image", "stranger", |it| it);
    device.flash("init_boot_a", &uncovered).boot().is("b green", "no hash descriptor covers it");

    // `fastboot --disable-verification` leaves no descriptor to name them.
    folder.shell("rm -r d");
    folder.run(&format!("create d {RELEASE} --state unlocked"));
    let mut device = Device::load(&folder);
    device.buffer_size = 24 << 20;
    let boot = device.flash("vbmeta_a", &vbmeta("avb", |it| it.flags(2))).boot().is("a orange", "");
    assert!(
        boot.memory(&boot.plan().initrd) == b"vendorinit"
            && boot.tree().root().property("mine").is_some()
    );
    let boot = device.flash("init_boot_a", &[0; 4096]).boot().is("a orange", "");
    assert_eq!(boot.memory(&boot.plan().initrd), b"vendorgeneric");
}

#[test]
fn an_image_may_set_the_avb_version_and_no_other_key_of_the_vbmeta() {
    let device = Device::new("");
    let with = |text: &str| {
        device.clone().flash("vbmeta_a", &vbmeta("avb", |it| it.command_line(text))).boot()
    };
    let line = with("androidboot.vbmeta.avb_version=1.1").is("a green", "").command_line();
    assert!(
        line.matches("avb_version").count() == 1 && line.ends_with("avb_version=1.1"),
        "{line}"
    );
    for key in [
        "vbmeta.avb_version2=1",
        "vbmeta.avb_version=1 androidboot.vbmeta.size=1",
        "pvmfw.board=disk",
    ] {
        with(&format!("androidboot.{key}"))
            .is("b green", "the loader's")
            .because(Cause::BadCommandLine);
    }
}

#[test]
fn signed_images_that_a_locked_device_would_refuse_make_no_device() {
    let folder = stock("locked");
    let mut shared = folder.read("images/recovery.img");
    shared = signed("recovery", &shared, "avb", |it| it.rollback_location(3));
    folder.write("shared", &shared);
    let bare = avb::sign::Builder::new(avb::HashAlgorithm::Sha256).sign(key("avb"));
    folder.write("bare", &bare.unwrap());
    android_build::sign(&folder, "theirs", "stranger", 1);
    for (change, message) in [
        ("cp theirs/vbmeta.img r", "which is not this device's"),
        ("cp theirs/recovery.img r", "recovery: it is signed by key"),
        ("cp images/recovery.img r", "recovery: it has no vbmeta"),
        ("cp shared r/recovery.img", "boot has recovery's rollback location 3"),
        ("cp bare r/vbmeta.img", "no hash descriptor covers"),
        ("rm r/dtb.img", "r/dtb.img"),
        ("printf x | dd of=r/pvmfw.img bs=1 seek=5000 conv=notrunc", "pvmfw does not match"),
        ("truncate -s 12K r/system.img", "system is too short"),
        (r"printf '\072\377\046\355\001\0' >r/vendor.img", "use `simg2img`"),
        ("echo text >r/super_empty.img", "no empty table of logical partitions"),
    ] {
        folder.shell(&format!("rm -rf r && cp -r r1 r && {change} 2>/dev/null"));
        let error = folder.json("create e --keys keys --images r --signed")["error"].to_string();
        assert!(error.contains(message) && !folder.0.path().join("e").exists(), "{error}");
    }
    // Only the public half of the images' key is needed.
    folder.write("keys/avb.pem", key("avb").public_key());
    folder.run("create e --keys keys --images r1 --signed");
    assert_eq!(folder.json("status e")["active_slot"], BootSlot::A.to_string());
}

#[test]
fn each_rollback_location_keeps_its_register() {
    let mut device = Device::new("");
    for (name, location, register) in
        [("boot_a", 0, 32), ("boot_a", 1, 33), ("recovery", 0, 34), ("recovery", 31, 31)]
    {
        let image = signed(name, b"image", "avb", |it| it.rollback_location(location));
        let read =
            device.flash(name, &image).with(|it, _| loader_core::vbmeta::Image::read(it, name));
        assert_eq!(read.unwrap().unwrap().register().unwrap(), register);
    }
}
