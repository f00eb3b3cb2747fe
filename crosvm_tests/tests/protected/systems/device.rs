//! The whole chain: UEFI, the loader, Debian's kernel on dm-verity, then a guest of the loader's
//! pvmfw.

use std::fs::File;
use std::os::unix::fs::symlink;

use bcc_handover::Handover;
use crosvm_tests::{Vm, debian_kernel};
use loader_core::Cause;
use loader_core::disk::{Drive, FileDisk, Source};
use loader_core::misc::{BootSlot, BootSlots};
use test_support::{Folder, Server, debian, repository, vector};

/// A folder with Debian's kernel, and with both commands on its PATH.
fn commands() -> Folder {
    let device = env!("CARGO_BIN_EXE_device-under-test");
    let folder = Folder::of(device);
    for (name, target) in [
        ("linux", debian_kernel()),
        ("pvmfw-tool", crosvm_tests::tool!().into()),
        ("pvmfw-device", device.into()),
    ] {
        symlink(target, folder.0.path().join(name)).unwrap();
    }
    folder
}

/// The folder of [`commands`], with the sample device `d` in it.
pub fn sample(flags: &str) -> Folder {
    let folder = commands();
    folder.run(format!("create d --linux linux {flags}").trim_end());
    folder
}

fn on_disk<T>(folder: &Folder, work: impl FnOnce(&mut Drive<'_>) -> T) -> T {
    let file = File::options().read(true).write(true).open(folder.0.path().join("d/disk.img"));
    work(&mut Drive::open(&mut FileDisk::new(file.unwrap(), 512).unwrap()).unwrap())
}

/// Boots the device, then a guest on the image that its loader made. Returns the guest's handover.
fn boot_with_a_guest(folder: &Folder, colour: &str) -> Vec<u8> {
    let text = folder.run("boot d --out-image image");
    let address = text.split_once("wrote image: ").unwrap().1.trim().rsplit(' ').next().unwrap();
    for expected in [
        &format!("hello from slot a, which is {colour}, with dm-verity enforcing"),
        &format!("pvmfw is reserved at {address}, in {} bytes", folder.read("image").len()),
        "hello from vendor",
        "hello from product",
        "hello from dtbo",
    ] {
        assert!(text.contains(expected), "{expected}: {text}");
    }
    boot_a_guest(folder)
}

/// Boots a guest on the device's `image`. Returns its handover, which is in `next` too.
pub fn boot_a_guest(folder: &Folder) -> Vec<u8> {
    folder.write("kernel", &vector("guest/kernel-unsigned.bin"));
    folder.shell(
        "pvmfw-tool sign --key d/keys/guest.pem --kernel kernel --updatable --name web -o guest",
    );
    let mut vm = Vm::new(crosvm_tests::tool!());
    (vm.binary, vm.config, vm.kernel) = (folder.read("image"), vec![], folder.read("guest"));
    let handover = vm.run_as_checked().booted().handover();
    folder.write("next", &handover);
    handover
}

#[test]
fn the_loader_s_own_image_boots_a_guest_whose_chain_leads_to_the_device_s_root() {
    let folder = sample("");
    let verify = "pvmfw-tool bcc verify next --root d/root.key --kernel guest";
    let locked = boot_with_a_guest(&folder, "green");
    let text = String::from_utf8(folder.shell(verify)).unwrap();
    let stages: Vec<_> = text.lines().map(|line| line.split([' ', ',']).nth(1).unwrap()).collect();
    assert_eq!(stages[1..5], ["bl1", "bl2", "pvmfw", "web"]);
    assert!(text.contains(
        "it starts at the root, every stage is in normal mode, and it ends in this guest"
    ));

    // Nothing changes but the flag in the lock state.
    let select = "apdu d --boot-priv 00A4040010A000000476504958454C424F4F540100";
    let lock = folder.run(&format!("{select} 80010B00"));
    folder.run(&format!("{select} 80030B00400101{}{}", &lock[9..69], "FF".repeat(32)));
    let unlocked = boot_with_a_guest(&folder, "orange");
    let text = String::from_utf8(folder.shell(&format!("! {verify} 2>&1"))).unwrap();
    assert!(text.contains("stage 3 is in debug mode"), "{text}");
    let [locked, unlocked] =
        [&locked, &unlocked].map(|it| *Handover::verify(it).unwrap().cdi_seal());
    assert_ne!(locked, unlocked);
}

#[test]
fn a_changed_byte_under_dm_verity_sends_the_device_to_the_other_slot() {
    let folder = sample("");
    // In a free block, in the superblock, and in the hash tree.
    for (partition, at) in
        [("system_a", (6 << 20) - 1), ("vendor_a", 1100), ("product_a", (1 << 20) + 8192)]
    {
        let flip = |drive: &mut Drive<'_>| {
            let byte = drive.read_vec(partition, at, 1).unwrap()[0];
            drive.write(partition, at, &[!byte]).unwrap();
            BootSlots::edit(drive, |slots| {
                slots.activate(BootSlot::A);
                slots.mark_successful(BootSlot::A);
            })
        };
        on_disk(&folder, flip).unwrap();
        let text = folder.run("boot d");
        assert!(
            text.contains("slot a is corrupted") && !text.contains("hello from slot a"),
            "{text}"
        );
        assert!(text.contains("hello from slot b, which is green"), "{text}");
        assert_eq!(folder.json("status d")["slots"]["a"]["corrupted"], true);
        on_disk(&folder, flip).unwrap();
    }
}

#[test]
fn a_read_error_under_dm_verity_is_not_corruption_and_costs_no_try() {
    let folder = sample("");
    folder.program(
        "qemu-system-aarch64",
        include_str!("../../../../loader/device/tests/device/failing-qemu"),
    );
    // The first stage meets the first of these, in a superblock. The system meets the second.
    for (partition, at) in [("vendor_b", 1024), ("system_b", (6 << 20) - 512)] {
        let start = on_disk(&folder, |drive| {
            BootSlots::edit(drive, |slots| slots.activate(BootSlot::B)).unwrap();
            drive.partition(partition).unwrap().start
        });
        folder.write("sector", ((start + at) / 512).to_string().as_bytes());
        folder.write("resets", b"1");
        let text = folder.run("boot d");
        assert!(text.contains("hello from slot b") && text.contains("the device resets"), "{text}");
        let state = &folder.json("status d")["slots"]["b"];
        assert!(state["tries"] == 1 && state["corrupted"] == false, "{state}: {text}");
    }
}

#[test]
fn recovery_wipes_the_data_when_it_is_asked_to_and_the_lock_s_nonce_changes() {
    let folder = sample("");
    let lock = || folder.run("apdu d 00A4040010A000000476504958454C424F4F540100 80010B00");
    let before = lock();
    on_disk(&folder, |drive| drive.write("userdata", 100 << 20, b"data")).unwrap();
    folder.run("boot d --wipe-data");
    assert_eq!(on_disk(&folder, |drive| drive.read_vec("userdata", 100 << 20, 4)).unwrap(), [0; 4]);
    assert!(lock() != before && folder.json("status d")["next_boot"] == "system");
}

#[test]
fn tc_ota_010_recovery_sideloads_a_good_package_and_refuses_a_bad_one() {
    let folder = sample("");
    // The sample kernel is slow to pack, and no slot has to run here.
    folder.write("small", &test_support::vector("guest/kernel-unsigned.bin"));
    folder.shell("mkbootimg --header_version 3 --kernel small -o d/images/boot.img");
    let mut package = folder.make("ota create --keys d/keys --images d/images");
    on_disk(&folder, |drive| {
        BootSlots::edit(drive, |slots| {
            BootSlot::ALL.into_iter().for_each(|it| slots.mark_unbootable(it))
        })
    })
    .unwrap();
    let slot = || {
        on_disk(&folder, |drive| {
            ["boot_a", "vbmeta_a"].map(|name| drive.read_vec(name, 0, 4096).unwrap())
        })
    };
    let (before, middle) = (slot(), package.len() / 2);
    package[middle] ^= 1;
    folder.write("bad", &package);

    let output = folder.call("boot d --sideload bad --json");
    let text = String::from_utf8(output.stderr).unwrap();
    let facts: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(
        text.contains("starting recovery, green")
            && text.contains("does not match its signed hash"),
        "{text}"
    );
    assert!(output.status.code() == Some(1) && slot() == before, "{text}");
    assert_eq!(facts["code"], Cause::DigestMismatch.code(), "{text}");
    assert_eq!(folder.json("status d")["next_boot"], "recovery");

    assert!(folder.run("boot d --sideload out").contains("update: slot a boots next"));
    assert!(slot() != before && folder.json("status d")["next_boot"] == "system");
}

#[test]
fn fastbootd_runs_in_recovery() {
    let folder = sample("--state unlocked");
    let server = Server::start(&folder, "boot d --into fastbootd --listen 127.0.0.1:0");
    let fastboot = |arguments| server.fastboot(&folder, arguments);
    assert!(fastboot("getvar is-userspace").unwrap().contains("is-userspace: yes"));
    fastboot("create-logical-partition odm 0").unwrap();
    fastboot("flash odm d/images/pvmfw.img").unwrap();
    assert!(fastboot("flashing lock").unwrap_err().contains("only the bootloader can"));
    fastboot("reboot bootloader").unwrap();
    assert!(fastboot("getvar is-logical:odm").unwrap().contains("is-logical:odm: yes"));
    let image = folder.read("d/images/pvmfw.img");
    assert!(
        on_disk(&folder, |drive| drive.read_vec("super", 1 << 20, image.len())).unwrap() == image
    );
}

#[test]
fn a_guest_keeps_its_secret_through_an_update_and_a_fallback() {
    let folder = commands();
    folder.write(
        "pvmfw-guest",
        &bare_build::for_linux("pvmfw_guest", "pvmfw-guest", crosvm_tests::build_folder!())
            .unwrap(),
    );
    let mut story = folder.command("timeout");
    story.arg("1200").arg(repository("demo").join("device-story")).args([
        "story",
        "linux",
        "pvmfw-guest",
    ]);
    let result = story.arg(debian(&["busybox-static"])).output().unwrap();
    let text = String::from_utf8_lossy(&[result.stdout, result.stderr].concat()).into_owned();
    assert!(result.status.success() && !text.contains("warning"), "{text}");

    let after = |prefix| {
        // The guest prints through the kernel's log, which puts a time and a mark first.
        let lines = text.lines().map(|line| line.split_once("[U] ").map_or(line, |it| it.1));
        lines.filter_map(|line| line.trim_end().strip_prefix(prefix)).collect::<Vec<_>>()
    };
    assert_eq!(after("bl2: starting slot ").concat().replace(", green", ""), "abaab");
    assert_eq!(after("update: slot "), ["b boots next"]);
    let secrets = after("guest: my secret's hash is ");
    assert!(
        secrets.len() == 3 && secrets.iter().all(|it| it.len() == 16 && *it == secrets[0]),
        "{text}"
    );
    assert_eq!(after("min_rollback_index: "), ["0", "1", "1"]);
}

#[test]
fn a_system_of_one_s_own_ends_its_trial_and_allows_unlocking_but_cannot_unlock() {
    let folder = sample("");
    symlink(debian(&["busybox-static"]), folder.0.path().join("busybox")).unwrap();
    // The last two requests select the applet, and store a lock state with the flag set.
    folder.shell(
        r#"mkdir -p root/sbin root/dev root/proc root/sys root/vendor root/product
        cp "$(find busybox/ -path '*bin/busybox')" root && pvmfw-device ota client -o root/ota
        cat >root/sbin/init <<'END'
#!/busybox sh
/ota mark-successful && /ota allow-unlock yes
/busybox mount -t tmpfs battery /sys/class && /busybox mkdir -p /sys/class/power_supply/a
cd /sys/class/power_supply/a && echo 30 >capacity && echo Discharging >status
/ota apply /absent; /ota apply /absent --min-battery 31; /ota apply --min-battery 30 /absent
exec 3<>/dev/ttyS0
printf '160000A4040010A000000476504958454C424F4F540100 460080030B00400101%0124d' 0 | /busybox xxd -r -p >&3
echo "answers: $(/busybox head -c 8 <&3 | /busybox xxd -p)"
/busybox poweroff -f
END
        chmod +x root/sbin/init && rm d/images/system.img
        mke2fs -q -t ext4 -O ^has_journal -d root d/images/system.img 8M
        unpack_bootimg --boot_img d/images/boot.img --out parts >/dev/null
        mkbootimg --header_version 3 --kernel parts/kernel --ramdisk parts/ramdisk \
            --cmdline 'quiet panic=-1 pvmfw.min_battery=40' -o d/images/boot.img
        mv d first && pvmfw-device create d --keys first/keys --images first/images"#,
    );
    on_disk(&folder, |drive| BootSlots::edit(drive, |slots| slots.activate(BootSlot::B))).unwrap();
    let text = folder.run("boot d");
    for expected in ["answers: 0300900003006985", "to 40%", "to 31%", "/absent: No such file"] {
        assert_eq!(text.matches(expected).count(), 1, "{expected}: {text}");
    }
    let status = folder.json("status d");
    assert!(
        status["slots"]["b"]["successful"] == true && status["unlock_allowed"] == true,
        "{text}"
    );
    assert_eq!(status["state"], "locked");
}
