//! A policy's floor for a device's stored rollback indexes.

use bcc_handover::{Firmware, Handover, Mode, Stage};
use test_support::vector;

use crate::fleet::{ATTEST, boot, python, server, text};
use crate::folder::Folder;

/// Boots the guest on the device `rom` under a pvmfw with these stored indexes, once `change` has had
/// its stage. Leaves that handover in `bcc`, and returns the code of `attest`, or "admitted". The Python
/// example must agree.
fn verdict(folder: &Folder, stored: &[(&str, u64)], change: fn(&mut Stage)) -> String {
    let mut firmware = Firmware::default();
    firmware.stored_indexes = stored.iter().map(|&(name, index)| (name.into(), index)).collect();
    let mut stage = firmware.stage(Mode::Normal);
    change(&mut stage);
    folder.write("bcc", &Handover::verify(&folder.read("rom")).unwrap().derive(&stage).unwrap());
    boot(folder, "bcc", "guest");
    let code = folder.json(ATTEST)["code"].as_str().map(String::from);
    assert_eq!(python(folder).err(), code.as_ref().map(|code| format!("rejected: {code}\n")));
    code.unwrap_or("admitted".into())
}

const LOW: &[(&str, u64)] = &[("bl1", 0), ("vbmeta", 2)];

#[test]
fn stored_indexes_may_rise_and_not_fall_under_either_kind_of_entry() {
    for (flags, other_code) in [("", "device-firmware"), (" --model board", "admitted")] {
        let (folder, add) = (server(), format!("policy add policy --device bcc{flags}"));
        assert_eq!(verdict(&folder, LOW, |_| ()), "device-firmware");
        folder.run(&add);
        assert!(text(&folder, "cat policy").contains("min-stored = [\"vbmeta:2\"]\n"));
        assert_eq!(verdict(&folder, LOW, |_| ()), "admitted");
        assert_eq!(verdict(&folder, &[("bl1", 9), ("vbmeta", u64::MAX)], |_| ()), "admitted");
        assert_eq!(folder.json(&add)["new_entries"], 0);
        assert_eq!(verdict(&folder, LOW, |it| it.code[0] = 1), other_code);
        assert_ne!(verdict(&folder, LOW, |it| it.authority[0] = 1), "admitted");
        assert_ne!(verdict(&folder, LOW, |it| it.mode = Mode::Debug), "admitted");
        assert_ne!(verdict(&folder, &[], |_| ()), "admitted");
        for stored in [&[("vbmeta", 1)][..], &[("boot", 2)]] {
            assert_eq!(verdict(&folder, stored, |_| ()), "stored-index");
            folder.fails(1, &add, "the policy demands 2");
        }
    }
}

#[test]
fn an_entry_with_a_floor_still_names_one_bootloader_and_is_refused_if_it_is_cut_short() {
    let folder = server();
    verdict(&folder, LOW, |_| ());
    folder.run("policy add policy --device bcc");
    let stored = &folder.json("inspect bcc")["certificates"][1]["stored_indexes"][1];
    assert!(stored["image"] == "vbmeta" && stored["index"] == 2, "{stored}");
    let made = text(&folder, "cat policy");
    let floor = made.find("min-stored").unwrap();
    for (policy, message) in [
        (made[..floor].into(), "needs all of `loader`, `authority` and `code`"),
        (made.replacen("firmware = ", "min-stored = ['a:1']\nfirmware = ", 1), "no `min-stored`"),
        (made.replace("vbmeta:2", "vbmeta"), "must be NAME:NUMBER"),
        (made.replace("vbmeta:2", "a:2\", \"a:1"), "is listed twice"),
    ] {
        folder.write("policy", policy.as_bytes());
        folder.fails(1, ATTEST, message);
    }
    folder.write("policy", made.as_bytes());
    folder.shell("mv rom first");
    folder.run("bcc extend first --name more --code kernel --authority key -o rom");
    assert_eq!(verdict(&folder, LOW, |_| ()), "device-firmware");
}

#[test]
fn neither_verifier_ignores_a_field_that_it_does_not_know() {
    let folder = server();
    verdict(&folder, LOW, |_| ());
    folder.run("policy add policy --device bcc --model board");
    let made = text(&folder, "cat policy");
    let starts = made.match_indices("]]\n").map(|(at, end)| at + end.len());
    let places: Vec<_> = [0].into_iter().chain(starts).collect();
    assert!(places.len() > 5, "{made}");
    for at in places {
        folder.write("policy", [&made[..at], "later = 1\n", &made[at..]].concat().as_bytes());
        folder.fails(1, ATTEST, "unknown field `later`");
        assert!(python(&folder).unwrap_err().starts_with("unknown field 'later'"));
    }
}

#[test]
fn a_policy_with_a_floor_from_an_earlier_release_still_lists_its_device() {
    let (folder, config) = (crate::folder::with_own_key(), vector("frozen/device-2.config"));
    folder.write("bcc", config_header::Config::parse(&config).unwrap().handover());
    folder.write("policy", &vector("frozen/policy-2.toml"));
    for flags in ["", " --model board"] {
        assert_eq!(
            folder.json(&format!("policy add policy --device bcc{flags}"))["new_entries"],
            0
        );
    }
}
