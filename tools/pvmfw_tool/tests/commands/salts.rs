//! A digest is that of a salt and then a file. So whoever has the signing key can move a file's start
//! into the salt, and have other bytes run under the same `code`. The salts are measured against that.

use avb::sign::{Builder, Claims, SigningKey, append_footer};
use avb::{Descriptor, Footer, HashAlgorithm};
use bcc_handover::Handover;
use pvmfw_attest::{GuestKey, Policy, Request};
use test_support::{filter, vector};

use crate::fleet::{WEB, admits, boot, rejects, request, server, text};
use crate::folder::{self, Folder, PACK, SIGN, Without};

/// The size of the sample kernel.
const HALF: usize = 5333;
const VERIFY: &str = "bcc verify next --root device --kernel listed --initrd listed-initrd";

/// A server with no release yet. The kernel of its `guest` is the sample twice, so that either half
/// could run.
fn with_guest() -> Folder {
    let folder = server();
    folder.shell("cat kernel kernel >double && mv double kernel && cp initrd whole && rm policy");
    assert_eq!(folder.read("kernel").len(), 2 * HALF);
    folder.run(&format!("{SIGN} {WEB} -o guest"));
    folder.run("policy add policy --device device");
    folder
}

/// Signs `guest` again as `moved`, with so many bytes of its kernel and of its initrd as their salts,
/// and boots that.
fn boot_salted(folder: &Folder, cuts: [usize; 2]) {
    let (guest, whole) = (folder.read("guest"), ["kernel", "whole"].map(|it| folder.read(it)));
    let [(kernel_salt, kernel), (initrd_salt, initrd)] = [0, 1].map(|n| whole[n].split_at(cuts[n]));
    let mut builder = Builder::new(HashAlgorithm::Sha256);
    builder.rollback_index(2).hash("boot", kernel_salt, kernel);
    builder.hash("initrd_normal", initrd_salt, initrd);
    for descriptor in Claims::parse(Footer::parse(&guest).unwrap().vbmeta()).unwrap().descriptors()
    {
        match descriptor.unwrap() {
            Descriptor::Property(it) => {
                _ = builder.property(str::from_utf8(it.key).unwrap(), it.value)
            }
            Descriptor::CommandLine(line) => _ = builder.command_line(line.text),
            _ => {}
        }
    }
    let (mut moved, key) = (kernel.to_vec(), SigningKey::parse(&folder.read("key")).unwrap());
    append_footer(&mut moved, &builder.sign(&key).unwrap());
    folder.write("moved", &moved);
    folder.write("initrd", initrd);
    boot(folder, "bcc", "moved");
}

/// Adds the release that has just booted to the policy, and keeps its files for [`VERIFY`].
fn list(folder: &Folder) {
    folder.shell("cp moved listed && cp initrd listed-initrd");
    folder.run("policy add policy --kernel listed --initrd listed-initrd");
}

/// The `code` and the sealing secret of the guest that has just booted.
fn code_and_secret(folder: &Folder) -> (Vec<u8>, Vec<u8>) {
    let next = folder.read("next");
    let handover = Handover::verify(&next).unwrap();
    (handover.certificates().last().unwrap().code.clone().unwrap(), handover.cdi_seal().to_vec())
}

/// Demands that the guest's configuration has the field -78001, with openssl's hash of these salts.
#[track_caller]
fn assert_measured(folder: &Folder, salts: [&[u8]; 2]) {
    let sha512 = |bytes: &[u8]| filter(&["openssl", "sha512", "-binary"], bytes);
    let hash = sha512(&salts.map(sha512).concat());
    let field = [&[0x3a][..], &78_000u32.to_be_bytes(), &[0x58, 64], &hash].concat();
    let next = folder.read("next");
    let config = Handover::verify(&next).unwrap().certificates().last().unwrap().config.clone();
    assert!(memchr::memmem::find(&config.unwrap(), &field).is_some());
}

#[test]
fn no_part_of_a_listed_kernel_or_initrd_can_be_moved_into_its_salt() {
    let folder = with_guest();
    boot_salted(&folder, [0, 0]);
    assert!(folder.read("moved") == folder.read("guest"));
    list(&folder);
    folder.run(VERIFY);
    let honest = code_and_secret(&folder);
    for cuts in [[HALF, 0], [0, 3]] {
        boot_salted(&folder, cuts);
        assert_eq!(code_and_secret(&folder), honest);
        rejects(&folder, "release-unknown");
        assert_eq!(folder.json(VERIFY)["code"], "guest-config");
    }
}

#[test]
fn a_salted_release_is_admitted_under_its_own_salts_alone() {
    let folder = with_guest();
    boot_salted(&folder, [HALF, 3]);
    assert_measured(&folder, [&folder.read("kernel")[..HALF], b"an "]);
    list(&folder);
    admits(&folder);
    folder.run(VERIFY);
    for cuts in [[HALF, 4], [0, 0]] {
        boot_salted(&folder, cuts);
        rejects(&folder, "release-unknown");
        assert_eq!(folder.json(VERIFY)["code"], "guest-config");
    }

    // An entry that had lost its salt would admit the request without one.
    let (policy, request) = (text(&folder, "cat policy"), folder.read("request"));
    let request = Request::parse(&request).unwrap();
    let is_admitted =
        |text: &str| Policy::parse(text).is_ok_and(|it| it.check(&request, &[5; 32]).is_ok());
    assert!(is_admitted(&policy.replace("\nsalt", "\n#")));
    assert!(!(0..=policy.len()).any(|size| is_admitted(&policy[..size])));
}

#[test]
fn a_revocation_holds_under_any_salt() {
    let folder = with_guest();
    boot_salted(&folder, [HALF, 0]);
    list(&folder);
    folder.run("policy revoke policy --kernel guest --initrd whole");
    rejects(&folder, "release-revoked");
    boot_salted(&folder, [0, 3]);
    folder.fails(1, "policy add policy --kernel moved --initrd initrd", "to admit it again");
}

#[test]
fn the_frozen_salted_guest_gets_its_handover_and_is_admitted_by_the_frozen_policy() {
    let folder = folder::new();
    for (name, file) in [
        ("key", "keys/rsa4096.pem"),
        ("guest", "frozen/salted-1.img"),
        ("initrd", "frozen/initramfs-1.img"),
        ("policy", "frozen/policy-3.toml"),
    ] {
        folder.write(name, &vector(file));
    }
    folder.run(&format!("{PACK} -o image"));
    let id = hex::encode(Vec::from_iter(0..64));
    let check = format!("check --image image --kernel guest --initrd initrd --instance-id {id}");
    assert_eq!(folder.json(&format!("{check} --memory 80"))["code"], "memory-too-small");
    folder.run(&format!("{check} --out-bcc next"));
    assert!(folder.read("next") == vector("frozen/salted-1.next.bcc"));
    assert_measured(&folder, [b"a salt"; 2]);
    assert!(folder.make("sign --key key --kernel guest --keep") == folder.read("guest"));

    folder.write("challenge", &[5; 32]);
    folder.write("guest.key", GuestKey::generate().unwrap().to_pem().unwrap().as_bytes());
    request(&folder, &[]);
    assert_eq!(admits(&folder)["dns"][0], "notes.example");
    let add = "policy add policy --device bcc --kernel guest --initrd initrd --dns notes.example";
    folder.without("policy").run(add);
    assert_eq!(folder.read("policy"), vector("frozen/policy-3.toml"));
}
