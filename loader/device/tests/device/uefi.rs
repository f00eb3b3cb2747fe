//! The real stages under UEFI in QEMU.

use bcc_handover::Handover;
use file_formats::android;
use loader_core::board::Board;
use loader_core::misc::{BootSlot, BootSlots, Request};
use loader_core::{Cause, early};
use test_support::Folder;

use crate::fixture::{self, RELEASE, VERIFIED, flip, on_disk};
use crate::simulation::Device;

#[test]
fn a_changed_byte_in_each_stage_and_each_image_falls_back() {
    let folder = fixture::device("");
    let places = VERIFIED.map(|name| (name, 100)).into_iter().chain([("bootloader", 700_000)]);
    for ((name, at), stage) in places.zip(["rom", "bl2", "bl2", "bl2", "bl2", "bl2", "bl1"]) {
        let partition = format!("{name}_a");
        on_disk(&folder, |drive| flip(drive, &partition, at));
        let text = folder.run("boot d");
        assert!(text.contains(&format!("{stage}: slot a is unbootable: ")), "{text}");
        assert!(text.contains(&format!("{stage}: code: ")), "{text}");
        assert!(text.contains("bl2: starting slot b, green"), "{text}");
        assert_eq!(folder.json("status d")["active_slot"], "b");
        on_disk(&folder, |drive| {
            flip(drive, &partition, at);
            BootSlots::edit(drive, |slots| slots.activate(BootSlot::A)).unwrap();
        });
    }
}

#[test]
fn the_image_is_the_simulation_s_and_no_earlier_secret_is_left_in_memory() {
    let folder = fixture::device("--rollback-index 4 --load-buffer 16 --reserve-buffers");
    let text = boot_and_search_memory(&folder, "--uefi-timeout 600");
    assert!(
        text.starts_with("rom: version") && text.contains("os_load buffer: 16 MiB, reserved"),
        "{text}"
    );
    assert_eq!(folder.json("status d")["rollback_indexes"]["pvmfw"], 4);
    let facts = folder.json("boot d --out-image image");
    assert_eq!([&facts["slot"], &facts["boot_state"], &facts["target"]], ["a", "green", "system"]);
    let boot = Device::load(&folder).boot();
    assert!(
        folder.read("image") == boot.memory(&boot.plan().pvmfw) && folder.mode("image") == 0o600
    );
}

/// Boots `d` with these flags, and demands that its RAM then has pvmfw's secret, and no part of an
/// earlier stage's. Returns the console.
pub fn boot_and_search_memory(folder: &Folder, flags: &str) -> String {
    let text = folder.run(&format!("boot d {flags} --memory 128 -- -object memory-backend-file,id=m,share=on,size=128M,mem-path=ram -machine memory-backend=m"));
    let mut device = Device::load(folder);
    let boot = device.boot();
    let stages = device.with(|drive, chip| {
        chip.reset().unwrap();
        let bl1 = early::rom(drive, chip, &|_| Ok(()), &|_| ()).unwrap().handoff;
        assert!(chip.take_secret().is_err());
        [early::bl1(&bl1, chip).unwrap().handoff, bl1]
    });
    let mut secrets = vec![device.secret.to_vec()];
    for stage in &stages {
        let handover = Handover::verify(&stage.handover).unwrap();
        secrets.extend([handover.cdi_attest().to_vec(), handover.cdi_seal().to_vec()]);
    }
    let ram = folder.read("ram");
    let words: std::collections::HashSet<_> =
        ram.as_chunks::<8>().0.iter().filter(|it| **it != [0; 8]).collect();
    let is_there = |secret: &[u8]| {
        secret.windows(8).any(|it| words.contains(<&[u8; 8]>::try_from(it).unwrap()))
    };
    assert!(is_there(&boot.seal()));
    assert_eq!(secrets.iter().map(|it| is_there(it)).collect::<Vec<_>>(), [false; 5]);
    text
}

#[test]
fn the_buffers_are_the_defaults_or_the_firmware_s() {
    for (flags, load, download) in [
        ("", "256 MiB, allocated", "512 MiB, allocated"),
        ("--load-buffer 9", "9 MiB, allocated", "512 MiB, allocated"),
        ("--download-buffer 3 --reserve-buffers", "256 MiB, allocated", "3 MiB, reserved"),
    ] {
        let folder = fixture::device(flags);
        on_disk(&folder, |drive| Request::Bootloader.write(drive)).unwrap();
        let output = folder.call("boot d");
        let text = String::from_utf8(output.stdout).unwrap();
        assert!(text.contains(&format!("os_load buffer: {load}")), "{text}");
        assert!(text.contains(&format!("fastboot buffer: {download}")), "{text}");
        assert_eq!(output.status.code(), Some(1));
    }
}

#[test]
fn a_stage_that_uefi_cannot_load_falls_back_and_a_device_without_slots_says_so() {
    let folder = fixture::device("");
    folder.write("images/bl2.efi", &fixture::noise(9, 100));
    folder.run(&format!("sign {RELEASE} -o signed"));
    on_disk(&folder, |drive| {
        drive.write("bootloader_a", 0, &folder.read("signed/bootloader.img")).unwrap();
        BootSlots::edit(drive, |slots| slots.mark_unbootable(BootSlot::B)).unwrap();
    });
    let output = folder.call("boot d --json");
    let text = String::from_utf8(output.stderr).unwrap();
    let facts: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(text.contains("bl1: slot a is unbootable: cannot load the next stage"), "{text}");
    assert!(text.contains("bl1: code: bad-image"), "{text}");
    assert!(
        text.contains("starting recovery, green") && text.contains("so recovery has run\n"),
        "{text}"
    );
    assert_eq!(facts["code"], Cause::NoBootableSlot.code());
    let [first, second] = &facts["refusals"].as_array().unwrap()[..2] else { unreachable!() };
    assert_eq!([&first["stage"], &first["slot"], &first["code"]], ["bl1", "a", "bad-image"]);
    assert!(first["error"].as_str().unwrap().contains("cannot load the next stage"));
    assert!(second["slot"].is_null() && second["code"] == "no-bootable-slot", "{second}");
}

#[test]
fn a_loader_that_halts_has_its_code_in_the_json() {
    let folder = fixture::device("");
    // The command itself needs `misc`, so the partition loses its name only as QEMU starts.
    let number = on_disk(&folder, |drive| drive.partition("misc").unwrap().number);
    let rename = format!("/sbin/sgdisk --change-name {number}:other d/disk.img >/dev/null");
    let qemu = r#"PATH=${PATH#*:} exec qemu-system-aarch64 "$@""#;
    folder.program("qemu-system-aarch64", &format!("{rename}\n{qemu}"));
    let facts = folder.json("boot d");
    assert_eq!(facts["error"], "the loader has halted");
    assert_eq!(facts["code"], Cause::NoBootDisk.code());
}

#[test]
fn each_stage_has_the_firmware_s_own_sha_256_loop() {
    let firmware = include_bytes!(concat!(env!("OUT_DIR"), "/pvmfw.bin"));
    let is_sha256h = |word: &[u8; 4]| u32::from_le_bytes(*word) & 0xffe0_fc00 == 0x5e00_4000;
    let start = 4 * firmware.as_chunks().0.iter().position(is_sha256h).unwrap();
    for name in ["rom", "bl1", "bl2"] {
        let stage = std::fs::read(format!("{}/{name}.efi", env!("OUT_DIR"))).unwrap();
        assert!(stage.windows(256).any(|it| it == &firmware[start..][..256]), "{name}");
    }
}

#[test]
fn a_recovery_that_crashes_before_it_clears_its_request_is_given_up_on() {
    let folder = fixture::release();
    folder.write(
        "images/recovery.img",
        &android::boot(&fixture::crashing_kernel(), b"", "").unwrap(),
    );
    folder.run(&format!("create d {RELEASE}"));
    let text = folder.shell("timeout 600 pvmfw-device boot d --into recovery 2>&1 | tail -n 1");
    assert!(String::from_utf8(text).unwrap().contains("has reset 12 times"));
}
