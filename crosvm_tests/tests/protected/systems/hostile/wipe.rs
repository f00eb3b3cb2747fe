//! What an intruder finds in a guest that has wiped its handover.

use std::fs::File;
use std::os::unix::fs::FileExt;

use bcc_handover::{Handover, older_seal};
use crosvm_tests::linux_6_12;
use memchr::memmem;
use test_support::vector;

use super::{ROOT, SIGN, boot, make_disk, workshop};

#[test]
fn after_a_wipe_no_cdi_is_left_in_the_guest_s_memory() {
    let folder = workshop(&linux_6_12());
    folder.write("old-key", &vector("keys/rsa4096.avbpubkey"));
    let pack = "pack --avb-key key --retired-key old-key --platform qemu-virt --bcc bcc -o image";
    let id = folder.json(pack)["retired_keys"][0].as_str().unwrap().to_owned();
    let guest =
        bare_build::for_linux("pvmfw_guest", "pvmfw-guest", crosvm_tests::build_folder!()).unwrap();
    folder.write("guest", &guest);
    folder.shell("install guest root/bin/pvmfw-guest");
    make_disk(
        &folder,
        "pvmfw-guest secret data --rollback-index 0 >/run/old && pvmfw-guest secret data >/run/new &&
            pvmfw-guest secret data --retired-key $retired --rollback-index 0 >/run/retired &&
            echo challenge | pvmfw-guest sign - >/run/answer && echo guest: taken
        pvmfw-guest wipe && pvmfw-guest wipe && echo guest: wiped
        [ -n \"$intruder\" ] && pvmfw-guest secret data --hex",
    );
    folder.run("initramfs --modules linux -o initrd");
    let line = format!("--cmdline 'intruder=1 retired={id}' --allow published-key");
    folder.shell(&format!("'{}' {SIGN} {ROOT} {line}", crosvm_tests::tool!()));
    let files = "--image image --kernel signed --initrd initrd";
    folder.run(&format!("check {files} --instance-id {} --out-bcc next", "11".repeat(64)));

    let ram = "-object memory-backend-file,id=ram,share=on,mem-path=ram,size=1280M";
    let flags = format!("--disk disk --memory 256 -- {ram} -machine memory-backend=ram");
    let (_, console) = boot(&folder, &flags, |_| "");
    for line in ["guest: taken", "guest: wiped", "error: the handover is damaged, or was wiped"] {
        assert!(console.contains(line), "{console}");
    }

    // From the firmware's first byte to the end of the guest's RAM.
    let mut memory = vec![0; 260 << 20];
    File::open(folder.0.path().join("ram"))
        .unwrap()
        .read_exact_at(&mut memory, 1020 << 20)
        .unwrap();
    let copies = |bytes: &[u8]| memmem::find_iter(&memory, bytes).count();
    let next = folder.read("next");
    let handover = Handover::verify(&next).unwrap();
    let seal = handover.cdi_seal();
    assert_ne!(copies(&*bcc_handover::labelled_secret(seal, b"data")), 0, "the search is blind");
    let secrets = [*handover.cdi_attest(), *seal, *older_seal(seal, 1)];
    assert_eq!(secrets.map(|secret| copies(&secret)), [0; 3]);

    let retired = [0, 1].map(|steps| *older_seal(handover.retired_seals()[0].1, steps));
    assert_ne!(copies(&*bcc_handover::labelled_secret(&retired[1], b"data")), 0);
    assert_eq!(retired.map(|secret| copies(&secret)), [0; 2]);
}
