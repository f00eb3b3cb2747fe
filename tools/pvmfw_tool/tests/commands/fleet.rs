//! A server's folder, with a device, a release, a policy for both, and that guest's request.

use bcc_handover::Handover;
use pvmfw_attest::{Claims, GuestKey};
use serde_json::{Value, json};
use test_support::repository;

use crate::folder::{self, Folder, SIGN, Without};

pub const WEB: &str = "--initrd initrd --updatable --name web --rollback-index 2";
pub const ATTEST: &str = "attest request --policy policy --challenge challenge";
/// Adds the certificate authority `ca`, and asks for both outputs.
pub const GIVE: &str =
    "--ca ca --ca-key ca.key --out-cert cert --secret secret --out-secret wrapped";
pub const INSTANCE: [u8; 64] = [7; 64];
pub const P256: &str = "ec -pkeyopt ec_paramgen_curve:P-256";

pub fn server() -> Folder {
    let folder = folder::with_own_key();
    folder.write("challenge", &[5; 32]);
    folder.write("secret", b"a\0password\n");
    folder.write("guest.key", GuestKey::generate().unwrap().to_pem().unwrap().as_bytes());
    new_authority(&folder, "ca", P256, "");
    folder.run("bcc new -o rom");
    folder.run(
        "bcc extend rom --name firmware --code kernel --authority key --security-version 3 -o bcc",
    );
    folder.run("bcc export bcc -o device");
    folder.run(&format!("{SIGN} {WEB} -o guest"));
    folder.run(
        "policy add policy --device device --kernel guest --initrd initrd \
         --dns web.example --dns 127.0.0.1 --claim region=north --claim region=south",
    );
    boot(&folder, "bcc", "guest");
    folder
}

/// Makes the certificate `name`, and its key `name.key`.
pub fn new_authority(folder: &Folder, name: &str, key: &str, flags: &str) {
    folder.shell(&format!(
        "openssl req -x509 -newkey {key} -nodes -subj /CN={name} -days 3 {flags} \
         -keyout {name}.key -out {name} 2>/dev/null"
    ));
}

/// Has the firmware's logic boot a guest on a device, and leaves its handover `next` and `request`.
pub fn boot(folder: &Folder, device: &str, guest: &str) {
    folder.without("image").run(&format!("pack --avb-key key --bcc {device} -o image"));
    let id = hex::encode(INSTANCE);
    folder.run(&format!(
        "check --image image --kernel {guest} --initrd initrd --instance-id {id} --out-bcc next"
    ));
    request(folder, &[("region", "south"), ("note", "\u{1b}[2J\u{e9}")]);
}

pub fn guest_key(folder: &Folder) -> GuestKey {
    GuestKey::parse(&folder.read("guest.key")).unwrap()
}

/// Leaves the `request` of whoever holds the handover `next`.
pub fn request(folder: &Folder, pairs: &[(&str, &str)]) {
    let mut claims = Claims::default();
    pairs.iter().for_each(|(name, value)| claims.insert(name, value).unwrap());
    let next = folder.read("next");
    let handover = Handover::verify(&next).unwrap();
    let request = guest_key(folder).request(&handover, &folder.read("challenge"), &claims);
    folder.write("request", request.unwrap().as_bytes());
}

pub fn text(folder: &Folder, script: &str) -> String {
    String::from_utf8(folder.shell(script)).unwrap()
}

/// What the Python example says of the request: the admitted guest, or its message.
pub fn python(folder: &Folder) -> Result<Value, String> {
    let mut command = folder.command("/usr/bin/python3");
    command.arg(repository("examples/verify_request.py")).args(["request", "policy", "challenge"]);
    let output = command.output().unwrap();
    match output.status.success() {
        true => Ok(serde_json::from_slice(&output.stdout).unwrap()),
        false => Err(String::from_utf8(output.stderr).unwrap()),
    }
}

/// Demands that both verifiers admit the request, and say the same of it.
#[track_caller]
pub fn admits(folder: &Folder) -> Value {
    let facts = folder.json(ATTEST);
    assert_eq!(facts["valid"], true, "{facts}");
    let theirs = python(folder).unwrap();
    assert_eq!(theirs.as_object().unwrap().len(), 6);
    theirs.as_object().unwrap().iter().for_each(|(name, value)| assert_eq!(facts[name], *value));
    facts
}

/// Demands that both verifiers give this code, and that the guest gets neither of the outputs.
#[track_caller]
pub fn rejects(folder: &Folder, code: &str) {
    folder.fails(1, &format!("{ATTEST} {GIVE}"), &format!("code: {code}\n"));
    let facts = folder.json(ATTEST);
    assert_eq!((&facts["valid"], &facts["code"]), (&json!(false), &json!(code)));
    assert_eq!(python(folder), Err(format!("rejected: {code}\n")));
}
