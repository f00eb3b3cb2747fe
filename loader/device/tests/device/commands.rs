//! `create`, `status` and `apdu`, as a user meets them.

use std::fs::File;

use loader_core::misc::{BootSlot, BootSlots};

use crate::fixture::{self, RELEASE, on_disk};

pub const SELECT: &str = "00A4040010A000000476504958454C424F4F540100";

#[test]
fn a_new_device_is_in_its_state_and_on_slot_a() {
    let folder = fixture::release();
    for (state, is_unlocked) in
        [("dev", true), ("mfg", false), ("locked", false), ("unlocked", true), ("rma", false)]
    {
        let name = format!("a,{state}设备");
        folder.run(&format!("create {name} {RELEASE} --state {state}"));
        let facts = folder.json(&format!("status {name}"));
        assert!(
            facts["state"] == state
                && facts["unlocked"] == is_unlocked
                && facts["active_slot"] == "a",
            "{facts}"
        );
        assert!(
            facts["slots"]["b"]["successful"] == true && facts["unlock_allowed"] == false,
            "{facts}"
        );
        assert_eq!(folder.mode(&format!("{name}/fuses")), 0o600);
    }
    assert_eq!(folder.json("boot a,rma设备")["boot_state"], "green");
}

#[test]
fn a_mistake_is_named_and_leaves_nothing_behind() {
    let folder = fixture::device("");
    folder.fails(1, &format!("create d {RELEASE}"), "it exists already");
    folder.fails(1, "create e --keys absent --images images", "key absent/bl2.pem: No such file");
    folder.fails(1, "create e --keys keys", "needs the key of its guests");
    folder.fails(1, "status keys", "`pvmfw-device create` makes a device");
    assert_eq!(folder.json("status keys").get("code"), None);
    folder.fails(1, "boot d --uefi absent", "qemu-efi-aarch64");
    folder.fails(1, "boot d --out-image d/fuses", "would replace");
    folder.fails(2, "apdu d 8", "Odd number");
    folder.shell("cp images/boot.img images/vendor_boot.img");
    folder.fails(
        1,
        &format!("create e {RELEASE}"),
        "vendor_boot.img: it is an Android boot image, not a vendor boot image",
    );

    let fuses = File::open(folder.0.path().join("d/fuses")).unwrap();
    fuses.lock().unwrap();
    folder.fails(1, "boot d", "another command is using it");
    folder.run("status d");
    for (name, message) in [
        ("secure-element", "its secure element is missing, damaged"),
        ("fuses", "its fuses are damaged"),
    ] {
        folder.shell(&format!("truncate -s -1 d/{name}"));
        folder.fails(1, "status d", message);
    }
}

#[test]
fn the_secure_element_keeps_its_state_between_calls() {
    let folder = fixture::device("");
    let store = format!("apdu d {SELECT} 80030200080102030405060708");
    assert_eq!(folder.run(&store), "9000\n6985\n");
    assert_eq!(folder.run(&format!("{store} --boot-priv")), "9000\n9000\n");
    assert_eq!(
        folder.run(&format!("apdu d 80010200 {SELECT} 80010200")),
        "6985\n9000\n01020304050607089000\n"
    );
    assert_eq!(folder.json("status d")["rollback_indexes"]["bl1"], 0x0102_0304_0506_0708_u64);
}

#[test]
fn status_warns_while_a_slot_that_is_not_successful_keeps_the_old_firmware_bootable() {
    let folder = crate::ota::with_update();
    let warnings = || folder.json("status d")["warnings"].to_string();
    assert_eq!(warnings(), "[]");
    folder.run("ota apply d update");
    let text = "slot b has not been marked successful";
    assert!(warnings().contains(text) && folder.run("status d").contains(text));
    // The slot has spent its tries, so the old firmware is what boots.
    on_disk(&folder, |drive| {
        BootSlots::edit(drive, |it| (0..2).for_each(|_| it.attempt(BootSlot::B)))
    })
    .unwrap();
    assert!(warnings().contains(text) && folder.json("status d")["active_slot"] == "a");
    folder.run("ota mark-successful d");
    assert_eq!(warnings(), "[]");
}

#[test]
fn a_release_gets_neither_a_lower_index_nor_an_older_pvmfw_unasked() {
    let folder = fixture::release();
    folder.run(&format!("sign {RELEASE} --rollback-index 4 -o signed"));
    folder.run(&format!("ota create {RELEASE} --rollback-index 4 -o package"));
    folder.refuses("drops-setting", &format!("ota create {RELEASE} -o package"));
    folder.shell("cp signed/boot.img images");
    folder.refuses("drops-setting", &format!("sign {RELEASE} -o lower"));

    folder.write("old", &test_support::vector("frozen/slot-2.img"));
    let size = pvmfw_core::Slot::binary_size(&folder.read("old")).unwrap();
    folder.shell(&format!(
        "truncate -s {size} old && mkbootimg --header_version 3 --kernel old -o images/pvmfw.img"
    ));
    folder.refuses("old-firmware", &format!("ota create {RELEASE} --rollback-index 4 -o update"));
}
