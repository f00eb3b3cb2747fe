//! The whole chain: UEFI, the loader, Debian's kernel on dm-verity, then a guest of the loader's pvmfw.

use std::fs::File;
use std::os::unix::fs::symlink;

use bcc_handover::Handover;
use crosvm_tests::debian_kernel;
use loader_core::disk::{Drive, FileDisk, Source};
use loader_core::misc::{Slot, Slots};
use test_support::{Folder, vector};

/// A folder with the sample device `d`, and with both commands on its PATH.
pub fn sample(flags: &str) -> Folder {
    let device = env!("CARGO_BIN_EXE_device-under-test");
    let folder = Folder::of(device);
    for (name, target) in [
        ("linux", debian_kernel()),
        ("pvmfw-tool", crosvm_tests::tool!().into()),
        ("pvmfw-device", device.into()),
    ] {
        symlink(target, folder.0.path().join(name)).unwrap();
    }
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
    folder.write("kernel", &vector("guest/kernel-unsigned.bin"));
    folder.shell(
        "pvmfw-tool sign --key d/keys/guest.pem --kernel kernel --updatable --name web -o guest",
    );
    let mut vm = crate::vm();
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
            Slots::edit(drive, |slots| {
                slots.activate(Slot::A);
                slots.mark_successful(Slot::A);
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
