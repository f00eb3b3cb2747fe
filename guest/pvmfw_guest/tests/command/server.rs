//! `request` and `unwrap`.

use std::fs;

use pvmfw_attest::{Policy, Request};
use test_support::vector;

use crate::Linux;

pub const REQUEST: &str = "request --challenge challenge --key key";
pub const UNWRAP: &str = "unwrap wrapped --challenge challenge --key key --ca ca";

#[test]
fn a_request_makes_its_key_once_and_is_admitted() {
    let linux = Linux::new();
    let challenge = b"sixteen or more random bytes";
    linux.write("challenge", challenge);
    let request = linux.run(&format!("{REQUEST} --claim region=north --claim sum=a=b"));
    let policy = Policy::parse(str::from_utf8(&vector("frozen/policy-1.toml")).unwrap()).unwrap();
    let guest = policy.check(&Request::parse(&request).unwrap(), challenge).unwrap();
    assert_eq!(Vec::from_iter(guest.claims.iter()), [("region", "north"), ("sum", "a=b")]);
    assert_eq!(linux.mode("key"), 0o600);
    // Both signatures are deterministic, so the same key gives the same request.
    assert_eq!(linux.run(&format!("{REQUEST} --claim sum=a=b --claim region=north")), request);

    linux.write("key", &vector("frozen/request-1.key"));
    linux.write("challenge", b"a challenge");
    let request = linux.run(&format!("{REQUEST} --claim region=north --allow foreign-key"));
    assert_eq!(request, vector("frozen/request-1.pem"));
}

#[test]
fn a_request_that_fails_neither_makes_a_key_nor_replaces_one() {
    let linux = Linux::new();
    let many: String = (0..65).map(|n| format!(" --claim c{n}=")).collect();
    for (flags, message) in [
        (" --claim a", "NAME=VALUE"),
        (" --claim a=1 --claim a=2", "is given twice"),
        (" --claim =1", "needs a name"),
        (&format!(" --claim a={}", "x".repeat(1025)), "more than 1024 bytes"),
        (&many, "the limit of 64"),
        (" --ca ca", "--ca is for `unwrap`"),
        (" --key other", "give --key once"),
        (" --size 16", "that flag is for"),
    ] {
        linux.fails(2, &format!("{REQUEST}{flags}"), message);
    }
    linux.fails(2, "request --key key", "give --challenge and --key");
    linux.fails(2, "chain --key key", "that flag is for `request` or `unwrap`");
    linux.fails(1, "request --challenge challenge --key absent/key", "cannot write");
    linux.write("challenge", &[1; 4097]);
    linux.fails(1, REQUEST, "1 to 4096 bytes");
    assert!(!linux.path("key").exists());

    linux.write("key", &vector("keys/rsa2048.pem"));
    linux.fails(1, REQUEST, "it is not a private key on P-256");
    assert_eq!(fs::read(linux.path("key")).unwrap(), vector("keys/rsa2048.pem"));
}

#[test]
fn the_frozen_secret_unwraps_even_after_a_wipe_and_only_with_all_three_inputs() {
    let linux = Linux::new();
    linux.run("request --challenge challenge --key other");
    linux.run("wipe");
    linux.write("key", &vector("frozen/request-1.key"));
    linux.write("ca", &vector("frozen/wrapped-1.ca.pem"));
    linux.write("wrapped", &vector("frozen/wrapped-1.pem"));
    assert_eq!(linux.run(UNWRAP), b"a secret");

    linux.fails(2, &UNWRAP.replace(" --ca ca", ""), "the host could choose the secret");
    linux.fails(1, &UNWRAP.replace("--key key", "--key other"), "to another key");
    linux.fails(1, &UNWRAP.replace("--ca ca", "--ca key"), "not an X.509 certificate");
    linux.write("challenge", b"a later challenge");
    linux.fails(1, UNWRAP, "for another challenge");
}
