//! The commands of docs/guests.md, docs/attestation.md and docs/rotation.md need no `--allow`, and give
//! no warning. The kernel and the VMM are stand-ins; `crosvm_tests` has the real ones.

use pvmfw_attest::GuestKey;
use serde_json::json;

use crate::fleet::{ATTEST, GIVE, P256, new_authority, request};
use crate::folder::{self, Folder};
use crate::hazards::{built_in_modules, linux_with};

#[track_caller]
fn assert_clean(folder: &Folder, calls: &[&str]) {
    for call in calls {
        let facts = folder.json(call);
        assert!(facts["error"].is_null() && facts["warnings"] == json!([]), "{call}: {facts:#}");
    }
}

#[test]
fn a_guest_is_shipped_attested_updated_and_revoked_without_a_warning() {
    let folder = folder::with_own_key();
    linux_with(&folder, "ext4_inode_cache\0");
    built_in_modules(&folder, "6.12.9");
    new_authority(&folder, "ca", P256, "");
    folder.program("crosvm", "true");
    folder.shell(
        "mke2fs -q -t ext4 -O ^has_journal root 2M && truncate -s 1M data && echo a >secret",
    );
    let sign = |key: &str, index: u64| {
        format!(
            "sign --key {key} --kernel kernel --initrd initrd --rootfs root --out-rootfs root \
             --cmdline quiet --updatable --name notes --rollback-index {index} -o guest"
        )
    };
    let guest = "--kernel guest --initrd initrd";
    let vm =
        format!("--image image {guest} --instance-id {} --disk root --disk data", "07".repeat(64));
    assert_clean(
        &folder,
        &[
            "bcc new -o device",
            "pack --avb-key key --platform crosvm --bcc device -o image",
            "initramfs --modules 6.12.9 -o initrd",
            &sign("key", 1),
            &format!("run --vmm crosvm {vm}"),
            &format!("check {vm} --strict --out-bcc next"),
            "bcc export device -o chain",
            "policy add policy --device chain",
            &format!("policy add policy {guest} --dns notes.example"),
        ],
    );

    let next = folder.read("next");
    let answer = bcc_handover::Handover::verify(&next).unwrap().bound_answer(&[5; 32], b"a key");
    folder.write("challenge", &[5; 32]);
    folder.write("signature", &answer);
    folder.write("peer", b"a key");
    folder.write("guest.key", GuestKey::generate().unwrap().to_pem().unwrap().as_bytes());
    request(&folder, &[]);
    let proof = "--challenge challenge --signature signature --bind peer";
    assert_clean(
        &folder,
        &[
            &format!("bcc verify next --root chain {guest} {proof}"),
            &format!("{ATTEST} {GIVE}"),
            &sign("key", 2),
            &format!("policy add policy {guest} --dns notes.example"),
            &format!("{ATTEST} {GIVE}"),
            "policy revoke policy --min-rollback-index notes:2",
            "pack --avb-key key --min-rollback-index notes:2 --bcc device -o image",
            "keygen --algorithm mldsa65 -o new",
            "pack --avb-key new --retired-key key --min-rollback-index notes:2 --bcc device -o image",
            &format!("policy revoke policy {guest}"),
            &sign("new", 3),
            &format!("check {vm} --strict"),
            "policy revoke policy --device chain",
        ],
    );
}
