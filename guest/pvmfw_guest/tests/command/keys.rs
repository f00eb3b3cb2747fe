//! The key of `request` belongs to one release.

use bcc_handover::{Guest, Handover};
use test_support::{filter, openssl_kdf, vector};

use crate::server::REQUEST;
use crate::{HANDOVER, Linux, page};

const FROZEN: &str = "frozen/marked-1.key";

/// Boots a release of one guest. All of them have the same sealing secret.
fn boot(linux: &Linux, kernel: &str) {
    let stage = Guest::new(kernel.as_bytes(), b"signer").measure(&[0; 64]);
    let device = vector("dice/ed25519-normal.bcc");
    let mut page = Handover::verify(&device).unwrap().derive(&stage).unwrap().to_vec();
    page.resize(4096, 0);
    linux.write("dev/open-dice0", &page);
}

/// The public key in a private key's file, as openssl reads it.
fn public(file: &[u8]) -> Vec<u8> {
    filter(&["openssl", "pkey", "-pubout", "-in"], file)
}

/// Makes a request, and returns its public key, which must be that of the file `key`.
#[track_caller]
fn request(linux: &Linux, flags: &str) -> Vec<u8> {
    let request = linux.run(&format!("{REQUEST} {flags}"));
    let key = filter(&["openssl", "req", "-noout", "-pubkey", "-in"], &request);
    assert_eq!(key, public(&linux.read("key")));
    key
}

#[test]
fn a_key_is_reused_only_by_the_release_that_made_it() {
    let linux = Linux::new();
    boot(&linux, "release 1");
    let (first, file, secret) = (request(&linux, ""), linux.read("key"), linux.run("secret a"));
    assert_eq!((&request(&linux, ""), &linux.read("key")), (&first, &file));

    boot(&linux, "release 2");
    assert_eq!(linux.run("secret a"), secret);
    assert_eq!(linux.shell("guest request --challenge challenge --key - <key"), Some(1));
    // The flag is for a key without a mark, and does not bring back another release's.
    for flags in ["", "--allow foreign-key"] {
        linux.write("key", &file);
        let second = request(&linux, flags);
        assert_ne!(second, first);
        assert_eq!((request(&linux, flags), linux.mode("key")), (second, 0o600));
    }
    assert_eq!(linux.shell("guest request --challenge challenge --key - <key"), Some(0));
}

#[test]
fn a_key_without_a_mark_is_refused_and_never_gets_one() {
    let (linux, key) = (Linux::new(), vector("frozen/request-1.key"));
    linux.write("key", &key);
    linux.fails(1, REQUEST, "To go on anyway: --allow foreign-key\n");
    assert_eq!(request(&linux, "--allow foreign-key"), public(&key));
    linux.fails(1, &format!("{REQUEST} --allow fleeting-secret"), "--allow foreign-key");
    assert_eq!(linux.read("key"), key);
}

#[test]
fn a_mark_that_is_copied_or_cut_short_vouches_for_no_key() {
    let (linux, known) = (Linux::new(), vector("frozen/request-1.key"));
    request(&linux, "");
    let own = String::from_utf8(linux.read("key")).unwrap();
    let mark = own.lines().next().unwrap();
    for line in [mark, &mark[..mark.len() - 64]] {
        linux.write("key", &[line.as_bytes(), b"\n", &known].concat());
        assert_ne!(request(&linux, ""), public(&known));
    }
}

#[test]
fn requests_at_once_share_one_key() {
    let linux = Linux::new();
    assert_eq!(
        linux.shell(&format!("for n in 1 2 3 4; do guest {REQUEST} >$n & done; wait")),
        Some(0)
    );
    let request = linux.run(REQUEST);
    assert!(["1", "2", "3", "4"].iter().all(|name| linux.read(name) == request));
}

#[test]
fn the_frozen_key_stays_its_release_s_and_has_the_mark_that_openssl_derives() {
    let (linux, file, handover) = (Linux::new(), vector(FROZEN), vector(HANDOVER));
    linux.write("key", &file);
    assert_eq!((request(&linux, ""), &linux.read("key")), (public(&file), &file));

    let (line, pem) = str::from_utf8(&file).unwrap().split_once('\n').unwrap();
    let cdi = Handover::verify(&handover).unwrap().cdi_attest();
    let mark = openssl_kdf(32, cdi, format!("Label:Key:{pem}").as_bytes(), "Secret");
    assert_eq!(line, format!("pvmfw release mark: {}", hex::encode(mark)));

    // This guest knows that release's sealing secret.
    linux.write("dev/open-dice0", &page("frozen/rotated-1.next.bcc"));
    assert_ne!(request(&linux, ""), public(&file));
}
