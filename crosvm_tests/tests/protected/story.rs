//! The story of `./x demo protected`.

use crosvm_tests::guest_kernel;
use test_support::{Folder, debian, repository};

use crate::installed::{self, PREFIX};

#[test]
fn a_protected_guest_is_shipped_attested_and_updated_and_keeps_its_note() {
    tell(&installed::folder());
}

/// Runs the story with the folder's `pvmfw-tool`, and checks each step.
pub fn tell(folder: &Folder) {
    let mut story = folder.command("timeout");
    story.arg("1800").arg(repository("demo").join("protected-story")).arg("a story");
    story.args([guest_kernel(), PREFIX.join("lib/pvmfw/pvmfw-guest"), debian(&["busybox-static"])]);
    story.arg(debian(&["--with-depends", "socat"]));
    let output = story.output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{text}");

    let hash = &text.split_once("the note's hash is ").unwrap().1[..64];
    let (foreign, no_note) = ("the data disk is foreign", "there is no note for me");
    let valid = "this guest, the challenge is answered, and the answer is tied to this channel";
    let steps: [(&str, &[&str]); 16] = [
        (
            "1.",
            &["release 1 is up, on /dev/dm-0", "from /dev/open-dice0", valid, "wiped the handover"],
        ),
        ("2.", &["release 1 is up", "the root disk failed: dm-verity device corrupted"]),
        ("3.", &["the data disk is moved", hash, "it could not read the handover", valid]),
        ("The same search", &["the data disk is opened", "it could read the handover", hash]),
        ("4.", &["answer to this challenge with this binding"]),
        ("5.", &["the signature is not this guest's answer to this challenge"]),
        ("6.", &["admitted: release 2", "DNS:notes.example", "the secret's hash is", hash]),
        ("The guest takes no secret", &["the secret is not signed by the key of the server's"]),
        ("The host gets nothing", &["code: request-unproven", "code: request-challenge"]),
        ("7.", &["disk is newer", no_note, "rollback index 1, not 2", "code: release-revoked"]),
        ("Nor can another name", &[foreign, no_note, "code: release-unknown"]),
        ("Nor can another instance", &[foreign, no_note, "code: claim-other"]),
        (
            "Nor can another device",
            &[foreign, no_note, "starts at root key", "code: device-unknown"],
        ),
        (
            "Nor can a debuggable",
            &[foreign, no_note, "stage 2 is in debug mode", "code: guest-mode"],
        ),
        ("8.", &["release 3 is up", "the data disk is moved", hash]),
        ("Whoever stole", &["code: key-retired", "release 1023 is up", foreign, no_note]),
    ];
    for (title, lines) in steps {
        let step = text.split("\n# ").find(|step| step.starts_with(title)).unwrap();
        assert!(lines.iter().all(|line| step.contains(line)), "{lines:?}: {step}");
        assert!(!(lines.contains(&no_note) && step.contains(hash)), "{step}");
        assert!(title != "2." || !step.contains("/srv/front"), "{step}");
    }

    // Where the VM was not protected, the host has the note. It is nowhere else, not even in part.
    let read = |name: &str| folder.read(&format!("a story/{name}"));
    let open = read("unprotected.memory");
    let is_random = |it: &&[u8]| it.iter().all(u8::is_ascii_hexdigit);
    let notes = memchr::memmem::find_iter(&open, b"NOTE-").map(|at| &open[at + 5..][..32]);
    let note = notes.filter(is_random).last().unwrap();
    for bytes in [read("protected.memory"), read("data.img"), text.into_bytes()] {
        assert!(note.chunks(16).all(|half| memchr::memmem::find(&bytes, half).is_none()));
    }
    assert!(read("protected.memory.handover").iter().all(|&byte| byte == 0));
    assert_eq!(read("unprotected.memory.handover")[0], 0xa3, "a handover is a map of three");
}
