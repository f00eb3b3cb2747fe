//! `BOOTAA64.EFI`, and its board, whose state is on the disk.

use bcc_handover::Handover;
use dtbo_apply::Tree;
use loader_core::board::{Board, Lifecycle, Lock, OnDisk};
use loader_core::disk::{FileDisk, Source};
use loader_core::{Cause, Result, early, factory_reset};
use test_support::{Folder, vector};

use crate::fixture::{self, flip, key, on_disk};
use crate::u_boot::add_u_boot;

fn open(folder: &Folder) -> Result<OnDisk<FileDisk>> {
    let file =
        std::fs::File::options().read(true).write(true).open(folder.0.path().join("d/disk.img"));
    OnDisk::open(FileDisk::new(file.unwrap(), 512).unwrap())
}

/// Boots the disk on a plain QEMU, from a FAT disk with `BOOTAA64.EFI`. Returns the console and the
/// RAM.
fn boot(folder: &Folder, arguments: &str) -> (String, Vec<u8>) {
    let text = folder.shell(&format!(
        "rm -f ram; timeout 600 qemu-system-aarch64 -machine virt,memory-backend=m,acpi=off -cpu cortex-a72 \
         -object memory-backend-file,id=m,share=on,size=512M,mem-path=ram -m 512 -nographic -nic none -no-reboot \
         -drive file=fat:esp,if=virtio,format=raw,readonly=on -drive file=d/disk.img,if=virtio,format=raw \
         {arguments}"
    ));
    (String::from_utf8_lossy(&text).into(), folder.read("ram"))
}

#[test]
fn a_locked_device_s_disk_boots_orange_under_either_firmware_and_past_a_rival_protocol() {
    let folder = fixture::release();
    // At EL1, PSCI is behind `hvc`.
    let mut kernel = fixture::kernel(b"");
    kernel[72] = 2;
    folder.write("images/boot.img", &file_formats::android::boot(&kernel, b"", "").unwrap());
    folder.run(&format!("create d {}", fixture::RELEASE));
    folder.shell("mkdir -p esp/EFI && pvmfw-device bring-up -o esp/EFI/BOOT");
    add_u_boot(&folder);
    let folder_of_builds =
        std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("bare-metal");
    let mut rival =
        bare_build::for_uefi("rival_protocol", "rival_protocol", &folder_of_builds).unwrap();
    // The subsystem in its PE header becomes that of a driver.
    let header = usize::from(rival[0x3c]);
    rival[header + 92] = 11;
    folder.write("rival", &rival);

    let edk2 =
        "-bios /usr/share/qemu-efi-aarch64/QEMU_EFI.fd -boot menu=on,splash-time=0 -kernel rival";
    let seals = [edk2, "-bios u-boot"].map(|arguments| {
        let (text, ram) = boot(&folder, arguments);
        assert_eq!(text.contains("rival: installed"), arguments == edk2, "{text}");
        assert!(text.contains("every boot is orange and in debug mode"), "{text}");
        assert!(text.contains("bl2: starting slot a, orange"), "{text}");
        let trees = (0..ram.len()).step_by(64 << 10).filter_map(|at| Tree::parse(&ram[at..]).ok());
        let mut trees =
            trees.filter(|it| it.node("/reserved-memory/pkvm_guest_firmware").is_some());
        let tree = trees.next().unwrap();
        let arguments = tree.node("/chosen").unwrap().property("bootargs").unwrap();
        assert!(arguments.starts_with(b"androidboot.pvmfw.board=disk "));
        // Each firmware keeps some memory for its runtime services.
        assert!(tree.node("/reserved-memory/firmware").unwrap().property("no-map").is_some());
        let config = ram
            .chunks(4096)
            .filter(|it| it.starts_with(b"pvmf"))
            .find_map(|page| config_header::Config::parse(page).ok());
        let handover = Handover::verify(config.unwrap().handover()).unwrap();
        assert!(handover.certificates().iter().all(|it| it.mode == bcc_handover::Mode::Debug));
        assert_ne!(handover.root_key().to_cose(), folder.read("d/root.key"));
        *handover.cdi_seal()
    });
    assert_eq!(seals[0], seals[1]);
}

#[test]
fn the_state_is_made_at_the_first_boot_and_keeps_a_factory_reset() {
    let folder = fixture::device("");
    on_disk(&folder, |drive| flip(drive, "bootloader_a", 300));
    let board = open(&folder).unwrap();
    let (fuses, first) = (board.fuses().unwrap(), Lock::read(&board).unwrap());
    let root = avb::PublicKey::parse(key("root").public_key()).unwrap().fingerprint();
    assert_eq!((fuses.lifecycle, fuses.root_key_hash), (Lifecycle::Dev, root));
    let before = fixture::contents(&folder);
    assert!(
        Lock::read(&open(&folder).unwrap()) == Ok(first) && fixture::contents(&folder) == before
    );

    on_disk(&folder, |drive| {
        factory_reset::wipe(drive).unwrap();
        early::rom(drive, &board, &|_| Ok(()), &|_| ()).unwrap();
    });
    assert_eq!(Lock::read(&open(&folder).unwrap()), Ok(first.changed(false)));
    let secret = |folder: &Folder| *open(folder).unwrap().take_secret().unwrap();
    assert!(secret(&folder) == secret(&folder) && secret(&folder) != secret(&fixture::device("")));

    on_disk(&folder, |drive| flip(drive, "misc", 8192 + 50));
    let state = on_disk(&folder, |drive| drive.read_vec("misc", 8192, 100));
    assert_eq!(open(&folder).unwrap_err().cause(), Cause::BoardRefused);
    assert_eq!(on_disk(&folder, |drive| drive.read_vec("misc", 8192, 100)), state);
}

#[test]
fn the_state_of_an_earlier_release_gives_the_same_secret() {
    let folder = fixture::release();
    folder.write("d.tar.xz", &vector("frozen/device-2.tar.xz"));
    folder.shell("tar -xf d.tar.xz");
    let board = open(&folder).unwrap();
    let (secret, lock) = (board.take_secret().unwrap(), Lock::read(&board).unwrap());
    let found = [&secret[..], &board.fuses().unwrap().root_key_hash, &lock.nonce].concat();
    assert_eq!(found, vector("frozen/device-2.board"));
}
