//! The real stages under U-Boot in QEMU, and under firmware that never starts them.

use std::os::unix::fs::symlink;

use test_support::{Folder, Server, debian};

use crate::fixture::{self, flip, noise, on_disk, read};
use crate::matrix::Bench;

/// Puts Debian 13's U-Boot into the folder, as `u-boot`.
pub fn add_u_boot(folder: &Folder) {
    let image = debian(&["u-boot-qemu", "trixie"]).join("usr/lib/u-boot/qemu_arm64/u-boot.bin");
    symlink(image, folder.0.path().join("u-boot")).unwrap();
}

#[test]
fn it_falls_back_and_leaves_no_earlier_secret_in_memory() {
    let folder = fixture::device("--rollback-index 4 --load-buffer 16");
    add_u_boot(&folder);
    on_disk(&folder, |drive| flip(drive, "boot_a", 100));
    let text = crate::uefi::boot_and_search_memory(&folder, "--uefi u-boot");
    assert!(
        text.contains("slot a is unbootable") && text.contains("starting slot b, green"),
        "{text}"
    );
    assert_eq!(folder.json("status d")["rollback_indexes"]["bl1"], 4);
}

#[test]
fn fastboot_writes_bytes_at_any_offset() {
    let folder = fixture::device("--state unlocked --download-buffer 4");
    add_u_boot(&folder);
    let image = noise(1, (2 << 20) + 777);
    folder.write("image", &image);
    on_disk(&folder, |drive| drive.write("product_b", 0, &[0xee; 3 << 20])).unwrap();
    let command = "boot d --uefi u-boot --into bootloader --listen 127.0.0.1:0";
    let bench = Bench { server: Server::start(&folder, command), folder };
    bench.allowed("flash product_b image");
    assert!(
        read(&bench.folder, "product_b", image.len() + 600) == [image, vec![0xee; 600]].concat()
    );
}

#[test]
fn firmware_that_never_starts_the_rom_is_named_and_its_output_shown() {
    let folder = fixture::device("");
    // It prints "Hi" on the PL011.
    let hello = [0xd2a1_2001, 0x5280_0900, 0x3900_0020, 0x5280_0d20, 0x3900_0020];
    for (rest, how) in [
        (&[0xd503_207f_u32, 0x17ff_ffff][..], "run for 3 s"),
        (&[0x52b0_8000, 0x7280_0100, 0xd400_0003], "powered off"),
        (&[0x52b0_8000, 0x7280_0120, 0xd400_0003], "reset"),
    ] {
        let code: Vec<_> = hello.iter().chain(rest).flat_map(|it| it.to_le_bytes()).collect();
        folder.write("firmware", &code);
        let limit = if how.starts_with("run") { 3 } else { 600 };
        let output = folder.call(&format!("boot d --uefi firmware --uefi-timeout {limit}"));
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(
            error.contains(&format!("the firmware has {how} without starting the ROM")),
            "{error}"
        );
        assert_eq!((output.status.code(), &output.stdout[..]), (Some(1), &b"Hi"[..]));
    }
}
