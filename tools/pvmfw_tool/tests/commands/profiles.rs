//! A handover that `pack` accepts lets a guest boot, whichever open-dice made it.

use bcc_handover::{Handover, MAX_CERTIFICATES, Mode, Stage};
use test_support::vector;

use crate::concerns::{assert_refuses, assert_warns};
use crate::folder::{self, Folder, PACK};

fn under_android_18() -> Folder {
    let folder = folder::new();
    folder.write("bcc", &vector("dice/ed25519-android18.bcc"));
    folder
}

#[test]
fn a_guest_under_android_18_gets_the_frozen_handover_and_is_attested() {
    let folder = under_android_18();
    folder.write("key", &vector("keys/rsa4096.pem"));
    folder.write("guest", &vector("frozen/versioned-1.img"));
    assert_warns(&folder, &format!("{PACK} -o image"), &[]);
    let guest = format!("--kernel guest --instance-id {}", hex::encode(Vec::from_iter(0..64)));
    folder.run(&format!("check --image image {guest} --out-bcc next"));
    assert!(folder.read("next") == vector("frozen/profile-18.next.bcc"));

    folder.run("bcc export bcc -o device");
    let verify = format!("bcc verify next --root device {guest}");
    let facts = assert_refuses(&folder, &verify, &["open-console", "salt-unmeasured"]);
    assert_eq!(facts["valid"], true, "{facts:#}");
    assert_eq!(facts["certificates"][3]["profile"], "android.18");
}

#[test]
fn an_older_firmware_is_not_packed_with_a_profile_that_it_refuses() {
    let folder = under_android_18();
    folder.write("old", &vector("frozen/image-1.0.img"));
    let pack = format!("{PACK} --firmware old -o out");
    folder.fails(1, &pack, "android.18, and this older firmware would refuse every guest");
}

#[test]
fn a_profile_whose_rules_are_unknown_is_a_warning() {
    let folder = folder::new();
    folder.write("bcc", &vector("dice/ed25519-android19.bcc"));
    assert_warns(&folder, &format!("{PACK} -o image"), &["unchecked: android.19, so each guest's"]);
}

#[test]
fn a_chain_with_no_room_for_a_guest_is_not_packed() {
    let folder = folder::new();
    let extend = || {
        let (parent, stage) = (folder.read("bcc"), Stage::new("stage", 1, Mode::Normal));
        folder.write("bcc", &Handover::verify(&parent).unwrap().derive(&stage).unwrap());
    };
    (3..MAX_CERTIFICATES).for_each(|_| extend());
    folder.run(&format!("{PACK} -o image"));
    extend();
    folder.fails(1, &format!("{PACK} -o out"), "no room for a guest's certificate");
}
