//! Handovers.

use bcc_handover::{Algorithm, Handover, Mode, Stage};

use crate::folder;

#[test]
fn bcc_new_makes_a_private_and_valid_chain_of_each_kind() {
    let folder = folder::new();
    for (flags, algorithm, mode) in [
        ("", Algorithm::Ed25519, Mode::Normal),
        (" --algorithm p256 --mode debug", Algorithm::P256, Mode::Debug),
        (" --algorithm p384", Algorithm::P384, Mode::Normal),
    ] {
        let [first, second] = [(); 2].map(|()| folder.make(&format!("bcc new{flags}")));
        let [first, second] = [&first, &second].map(|bytes| Handover::verify(bytes).unwrap());
        assert_eq!(
            (first.certificates()[0].key.algorithm(), first.certificates()[0].mode),
            (algorithm, mode)
        );
        assert!(first.cdi_seal() != second.cdi_seal() && first.root_key() != second.root_key());
        assert_eq!(folder.mode("out"), 0o600);
        assert!(folder.run("bcc verify out").contains(&format!("{mode} mode, {algorithm} key")));
    }
}

#[test]
fn bcc_verify_lists_the_chain_as_plain_text_and_without_secrets() {
    let folder = folder::new();
    let parent = folder.read("bcc");
    let next = Handover::verify(&parent)
        .unwrap()
        .derive(&Stage::new("\x1b[2J\n\u{202e}é", 7, Mode::Debug))
        .unwrap();
    folder.write("next", &next);
    let text = folder.run("bcc verify next");
    assert!(text.contains("2: loader, version 2, normal mode, Ed25519 key "), "{text}");
    assert!(text.contains(r"3: \u{1b}[2J\n\u{202e}é, version 7, debug mode"), "{text}");
    assert!(!text.contains(&hex::encode(&next[4..12])));

    folder.write("cut", &next[..next.len() - 1]);
    folder.fails(1, "bcc verify cut", "handover cut: certificate 3: the CBOR is cut short");
}
