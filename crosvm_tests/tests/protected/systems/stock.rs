//! A stock Android layout around Debian's kernel: under EDK II and U-Boot, through an update, and on
//! to a guest that a policy admits.

#[path = "../../../../loader/device/tests/device/android_build.rs"]
mod android_build;

use bcc_handover::Handover;
use dtbo_apply::Tree;
use pvmfw_attest::{Claims, GuestKey};
use test_support::{Folder, debian, dtc, root_overlay};

use self::android_build::{IMAGES, optional_postinstall, table};
use super::device::{boot_a_guest, sample};

/// QEMU's own tree as a board's build would have it: without RAM, and without seeds.
fn board_tree(folder: &Folder) -> Vec<u8> {
    folder.shell(
        "qemu-system-aarch64 -machine virt,gic-version=3,virtualization=on,acpi=off,dumpdtb=qemu.dtb \
         -cpu max -nographic -nic none 2>&1",
    );
    let mut tree = Tree::parse(&folder.read("qemu.dtb")).unwrap();
    tree.node_mut("/memory").unwrap().set_u64s("reg", &[0x4000_0000, 0]);
    tree.node_mut("/chosen").unwrap().remove_property("kaslr-seed").remove_property("rng-seed");
    tree.to_bytes().unwrap()
}

/// The code of `attest` for the guest whose handover this is, or "admitted".
fn verdict(folder: &Folder, handover: &[u8]) -> String {
    let handover = Handover::verify(handover).unwrap();
    let request = GuestKey::generate().unwrap().request(&handover, &[5; 32], &Claims::default());
    folder.write("request", request.unwrap().as_bytes());
    folder.write("challenge", &[5; 32]);
    let facts = folder
        .shell("pvmfw-tool attest request --policy policy --challenge challenge --json || true");
    let facts: serde_json::Value = serde_json::from_slice(&facts).unwrap();
    assert_eq!(facts["error"].is_null(), facts["code"].is_null(), "{facts}");
    facts["code"].as_str().unwrap_or("admitted").into()
}

#[test]
fn it_boots_under_both_firmwares_takes_an_update_and_leads_a_guest_to_the_device_s_root() {
    let folder = sample("");
    folder.shell(
        "cp -r d/keys d/images . && rm images/product.img
        unpack_bootimg --boot_img images/boot.img --out . >/dev/null
        unpack_bootimg --boot_img images/vendor_boot.img --out . >/dev/null",
    );
    android_build::boot_images(&folder, "images");
    let other = dtc(r#"/ { compatible = "acme,other"; };"#);
    folder.write("images/dtb.img", &table(&[(0, 0, other), (0, 0, board_tree(&folder))]));
    let hello = |text| format!("sample {{ hello = \"hello from {text}\"; }};");
    let theirs =
        format!(r#"/plugin/; / {{ compatible = "acme,other"; }}; &{{/}} {{ {} }};"#, hello("them"));
    folder.write(
        "images/dtbo.img",
        &table(&[(0, 0, root_overlay(&hello("us"))), (0, 0, dtc(&theirs))]),
    );
    android_build::sign(&folder, "r1", "avb", 1);
    android_build::sign(&folder, "r2", "avb", 2);
    folder.run("create s --keys keys --images r1 --signed");

    let u_boot = debian(&["u-boot-qemu", "trixie"]).join("usr/lib/u-boot/qemu_arm64/u-boot.bin");
    std::os::unix::fs::symlink(u_boot, folder.0.path().join("u-boot")).unwrap();
    let boot = |flags: &str, slot: &str| {
        let text = folder.run(&format!("boot s {flags}--out-image image"));
        let hello = format!("hello from slot {slot}, which is green, with dm-verity enforcing");
        assert!(
            [&hello, "hello from vendor", "hello from us"].iter().all(|it| text.contains(it)),
            "{text}"
        );
        let handover = boot_a_guest(&folder);
        folder.shell("pvmfw-tool bcc verify next --root s/root.key --kernel guest");
        handover
    };
    let first = boot("", "a");
    android_build::package(&folder, "r2", &IMAGES, &optional_postinstall());
    folder.run("ota apply s update.zip");
    let on_trial = boot("--uefi u-boot ", "b");

    // The device is enrolled while the old release can still boot.
    let image = folder.read("image");
    let start = pvmfw_core::Slot::binary_size(&image).map(config_header::offset_after).unwrap();
    folder.write("own", config_header::Config::parse(&image[start as usize..]).unwrap().handover());
    folder.shell("pvmfw-tool policy add policy --kernel guest --device own");
    folder.run("ota mark-successful s");
    let proven = boot("--uefi u-boot ", "b");
    let all = [first, on_trial, proven];
    assert_eq!(
        all.each_ref().map(|it| verdict(&folder, it)),
        ["device-firmware", "admitted", "admitted"]
    );
    folder.shell("sed -i s/vbmeta_system:11/vbmeta_system:12/ policy");
    assert_eq!([&all[1], &all[2]].map(|it| verdict(&folder, it)), ["stored-index", "admitted"]);
    let seals = all.each_ref().map(|it| *Handover::verify(it).unwrap().cdi_seal());
    assert!(seals[0] == seals[1] && seals[1] == seals[2]);
}
