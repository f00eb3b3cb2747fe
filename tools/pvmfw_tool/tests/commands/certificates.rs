//! What `attest` gives an admitted guest: a certificate, and a wrapped secret.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use bcc_handover::instance_hash;
use pvmfw_attest::{Error, GuestKey, MAX_SECRET, ServerCertificates};

use crate::fleet::{
    ATTEST, GIVE, INSTANCE, P256, WEB, boot, guest_key, new_authority, server, text,
};
use crate::folder::{Folder, SIGN};

const VERIFY: &str = "openssl verify -x509_strict -purpose sslserver -verify_hostname web.example";
const USAGE: &str = "-addext keyUsage=keyCertSign";

fn unwrap(folder: &Folder, key: &GuestKey, challenge: &[u8], ca: &str) -> Result<Vec<u8>, Error> {
    let servers = ServerCertificates::parse(&folder.read(ca)).unwrap();
    key.unwrap(&folder.read("wrapped"), challenge, &servers).map(|it| it.to_vec())
}

#[test]
fn an_authority_with_any_usual_key_issues_and_wraps() {
    let folder = server();
    for key in [P256, "ec -pkeyopt ec_paramgen_curve:P-384", "ed25519", "rsa:2048"] {
        new_authority(&folder, "ca", key, USAGE);
        folder.shell("cp ca.key clean");
        let older = if key == "ed25519" { "" } else { "-traditional" };
        for form in ["", "-outform DER", older] {
            folder.shell(&format!("openssl pkey -in clean {form} -out ca.key"));
            folder.run(&format!("{ATTEST} {GIVE}"));
            folder.shell(&format!("{VERIFY} -CAfile ca cert"));
            let secret = unwrap(&folder, &guest_key(&folder), &[5; 32], "ca");
            assert_eq!(secret, Ok(folder.read("secret")), "{key} {form}");
        }
    }
}

#[test]
fn the_certificate_names_the_guest_and_lives_as_long_as_it_should() {
    let folder = server();
    let device = folder.json(&format!("{ATTEST} {GIVE}"))["device"].as_str().unwrap().to_owned();
    let said = text(&folder, "openssl x509 -noout -text -nameopt RFC2253 -in cert");
    let instance = hex::encode(instance_hash(&INSTANCE));
    let uri = format!("pvmfw:guest/web?index=2&mode=normal&device={device}&instance={instance}");
    for line in [
        format!("Subject: CN=web release 2,serialNumber={}\n", &instance[..64]),
        format!("DNS:web.example, IP Address:127.0.0.1, URI:{uri}\n"),
    ] {
        assert!(said.contains(&line), "{said}");
    }
    let key = folder.shell("openssl pkey -in guest.key -pubout");
    assert_eq!(folder.shell("openssl x509 -noout -pubkey -in cert"), key);

    // The authority itself ends after three days.
    for (flag, seconds) in
        [("", 86400), (" --valid-for 3600", 3600), (" --valid-for 2592000", 3 * 86400)]
    {
        folder.run(&format!("{ATTEST} {GIVE}{flag}"));
        let check = |by: i32| format!("openssl x509 -noout -in cert -checkend {}", seconds + by);
        folder.shell(&format!("{} && ! {}", check(-900), check(5)));
    }
    folder.fails(2, &format!("{ATTEST} {GIVE} --valid-for 2592001"), "1 to 2592000");

    let name = format!("a,CN=b&index=9/\u{e9}{}", "x".repeat(70));
    folder.run(&format!("{SIGN} {} -o odd", WEB.replace("web", &name)));
    folder.run("policy add policy --kernel odd --initrd initrd");
    boot(&folder, "bcc", "odd");
    folder.run(&format!("{ATTEST} {GIVE} --name {name}"));
    let said = text(&folder, "openssl x509 -noout -text -nameopt RFC2253 -in cert");
    let escaped = "a%2CCN%3Db%26index%3D9%2F%C3%A9";
    assert!(said.contains(&format!("CN={escaped}{} release 2,", "x".repeat(23))), "{said}");
    assert!(said.contains(&format!("/{escaped}{}?index=2&", "x".repeat(70))), "{said}");
}

#[test]
fn curl_reaches_a_server_with_a_certificate_from_an_intermediate_authority() {
    let folder = server();
    new_authority(&folder, "root", "rsa:2048", USAGE);
    new_authority(&folder, "ca", P256, &format!("{USAGE} -CA root -CAkey root.key"));
    folder.shell("cat root ca >both; mv both ca");
    folder.run(&format!("{ATTEST} {GIVE}"));
    assert_eq!(text(&folder, "grep -c BEGIN cert"), "2\n");

    let mut command = folder.command("timeout");
    command.args("60 openssl s_server -accept 127.0.0.1:0 -naccept 2 -www".split(' '));
    command.args("-cert cert -cert_chain cert -key guest.key".split(' '));
    let mut tls = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut lines = BufReader::new(tls.stdout.take().unwrap()).lines().map(Result::unwrap);
    let address = lines.find_map(|it| it.strip_prefix("ACCEPT ").map(String::from)).unwrap();
    let curl = format!("curl -sS --noproxy '*' --cacert root --connect-to ::{address}");
    assert!(text(&folder, &format!("{curl} https://web.example")).contains("s_server"));
    let wrong = text(&folder, &format!("! {curl} https://bank.example 2>&1"));
    assert!(wrong.contains("no alternative certificate subject name"), "{wrong}");
    tls.wait().unwrap();
}

#[test]
fn a_secret_opens_only_from_its_server_for_its_challenge_and_its_key() {
    let folder = server();
    folder.run(&format!("{ATTEST} {GIVE}"));
    let key = guest_key(&folder);
    assert_eq!(unwrap(&folder, &key, &[6; 32], "ca"), Err(Error::OtherChallenge));
    let other = GuestKey::generate().unwrap();
    assert_eq!(unwrap(&folder, &other, &[5; 32], "ca"), Err(Error::OtherRecipient));

    let bytes = folder.shell("grep -v -e ----- wrapped | base64 -d");
    assert!(memchr::memmem::find(&bytes, b"password").is_none());
    let servers = ServerCertificates::parse(&folder.read("ca")).unwrap();
    assert_eq!(*key.unwrap(&bytes, &[5; 32], &servers).unwrap(), folder.read("secret"));
    for at in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[at] ^= 1 << (at % 8);
        assert!(
            [&changed, &bytes[..at]].iter().all(|it| key.unwrap(it, &[5; 32], &servers).is_err())
        );
    }

    // The host has the request, the policy and the challenge, and makes an authority of that name.
    folder.shell("cp ca real");
    new_authority(&folder, "ca", P256, "");
    folder.write("secret", &vec![9; MAX_SECRET]);
    folder.run(&format!("{ATTEST} {GIVE}"));
    assert_eq!(unwrap(&folder, &key, &[5; 32], "real"), Err(Error::OtherServer));
    // A guest may trust two servers, while one takes over from the other.
    folder.shell("cat real ca >both");
    assert_eq!(unwrap(&folder, &key, &[5; 32], "both"), Ok(folder.read("secret")));
}

#[test]
fn a_fault_in_the_server_s_own_files_is_named_has_no_code_and_writes_nothing() {
    let folder = server();
    folder.shell("mkdir clean; cp ca ca.key secret clean");
    let req = format!("openssl req -x509 -newkey {P256} -nodes -subj /CN=a -keyout ca.key -out ca");
    let give = format!("{ATTEST} {GIVE}");
    for (script, message) in [
        ("cp guest.key ca.key".into(), "the key belongs to none of the certificates"),
        ("cp ca.key ca".into(), "it holds \"PRIVATE KEY\""),
        ("cp ca ca.key".into(), "it holds \"CERTIFICATE\""),
        ("cp device ca".into(), "it is a DICE chain without secrets"),
        (
            "openssl pkey -in clean/ca.key -aes128 -passout pass:word -out ca.key".into(),
            "it is encrypted",
        ),
        (req.replace(P256, "rsa:1024"), "RSA of 2048 bits or more"),
        (format!("{req} -addext basicConstraints=CA:FALSE"), "lack CA:TRUE"),
        (format!("{req} -addext keyUsage=digitalSignature"), "lacks keyCertSign"),
        ("openssl x509 -in clean/ca -key ca.key -days 0 -out ca".into(), "has expired"),
        (": >secret".into(), "a secret has 1 to 262144 bytes"),
        ("head -c 262145 /dev/zero >secret".into(), "a secret has 1 to 262144 bytes"),
    ] {
        folder.shell(&format!("cp clean/* .; {script}"));
        folder.fails(1, &give, message);
        assert_eq!(folder.json(&give).get("code"), None, "{script}");
    }
    folder.shell("cp clean/* .");
    folder.fails(1, &give.replace("wrapped", "secret"), "which is an input");
    folder.fails(1, &give.replace("wrapped", "cert"), "both outputs");
    for flags in
        ["--out-cert cert", "--secret secret --out-secret wrapped", "--ca ca --ca-key ca.key"]
    {
        folder.fails(2, &format!("{ATTEST} {flags}"), "required");
    }
}
