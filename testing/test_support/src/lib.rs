//! Test vectors and calls of other programs, for every package's tests. A missing file or program
//! is a panic, so that no test is skipped.

mod folder;
mod loop_device;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

pub use folder::{Folder, Server};
pub use loop_device::LoopDevice;
use rsa::pkcs8::DecodePrivateKey;
use sha2::{Digest, Sha256};

/// A path within the repository.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap().join(path)
}

/// The path of a file under `testing/vectors/`.
pub fn vector_path(name: &str) -> PathBuf {
    repository("testing/vectors").join(name)
}

/// A file under `testing/vectors/`.
pub fn vector(name: &str) -> Vec<u8> {
    fs::read(vector_path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
}

/// The names of the trees that real VMMs wrote, for [`vector`].
pub fn real_trees() -> Vec<String> {
    let names = fs::read_dir(vector_path("trees")).unwrap().map(|entry| entry.unwrap().file_name());
    let mut names: Vec<_> = names.map(|name| format!("trees/{}", name.display())).collect();
    names.retain(|name| name.ends_with(".dtb"));
    names.sort();
    assert_eq!(names.len(), 12);
    names
}

/// One guest that avbtool or avbroot signed, with its verdict.
#[derive(Debug)]
#[allow(missing_docs, reason = "these are the fields of testing/vectors/guest/cases.json")]
pub struct GuestCase {
    pub name: String,
    pub kernel: Vec<u8>,
    pub initrd: Option<Vec<u8>>,
    pub trusted_key: Vec<u8>,
    pub expect: String,
    pub debuggable: bool,
    pub next_handover: Option<Vec<u8>>,
}

/// All of `testing/vectors/guest/cases.json`.
pub fn guest_cases() -> Vec<GuestCase> {
    let json: serde_json::Value = serde_json::from_slice(&vector("guest/cases.json")).unwrap();
    let read = |case: &serde_json::Value| {
        let file =
            |folder, key: &str| case[key].as_str().map(|name| vector(&format!("{folder}/{name}")));
        GuestCase {
            name: case["name"].as_str().unwrap().into(),
            kernel: file("guest", "kernel").unwrap(),
            initrd: file("guest", "initrd"),
            trusted_key: file("keys", "trusted_key").unwrap(),
            expect: case["expect"].as_str().unwrap().into(),
            debuggable: case["debuggable"] == true,
            next_handover: file("guest", "next_handover"),
        }
    };
    let cases: Vec<_> = json["cases"].as_array().unwrap().iter().map(read).collect();
    assert_eq!(cases.len(), 35);
    cases
}

/// The standard output of a command that must succeed.
pub fn output(command: &mut Command) -> Vec<u8> {
    let result =
        command.output().unwrap_or_else(|error| panic!("{command:?}: {error}; run ./x setup"));
    assert!(result.status.success(), "{command:?}: {}", String::from_utf8_lossy(&result.stderr));
    result.stdout
}

/// The standard output of `command_line`, with a file that holds `input` as its last argument.
pub fn filter(command_line: &[&str], input: &[u8]) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, input).unwrap();
    output(Command::new(command_line[0]).args(&command_line[1..]).arg(file.path()))
}

/// The path of a program that runs OpenSSL 3.5, which has ML-DSA.
pub fn openssl_3_5() -> String {
    repository("scripts/openssl-3.5").to_str().unwrap().into()
}

/// HKDF-SHA-512 by openssl, whose salt is the SHA-512 of `salted`.
pub fn openssl_kdf(size: usize, key: &[u8], salted: &[u8], info: &str) -> Vec<u8> {
    let [key, salt] = [key, &sha2::Sha512::digest(salted)].map(hex::encode);
    let options = format!("digest:SHA512 hexkey:{key} hexsalt:{salt} info:{info}");
    let mut openssl = Command::new("openssl");
    openssl.args(["kdf", "-binary", "-keylen", &size.to_string()]);
    output(openssl.args(options.split(' ').flat_map(|it| ["-kdfopt", it])).arg("HKDF"))
}

/// Compiles a tree, with its labels exported.
pub fn dtc(source: &str) -> Vec<u8> {
    filter(&["dtc", "-q", "-@", "-I", "dts"], format!("/dts-v1/;\n{source}").as_bytes())
}

/// Compiles an overlay that merges `content` into the root.
pub fn root_overlay(content: &str) -> Vec<u8> {
    dtc(&format!("/plugin/; &{{/}} {{ {content} }};"))
}

/// The source of a tree.
pub fn decompile(blob: &[u8]) -> String {
    String::from_utf8(filter(&["dtc", "-q", "-I", "dtb"], blob)).unwrap()
}

/// The folder of one of Debian's arm64 packages, which is fetched if it is not there yet.
pub fn debian(package_and_suite: &[&str]) -> PathBuf {
    let folder =
        output(Command::new(repository("scripts").join("debian-arm64")).args(package_and_suite));
    String::from_utf8(folder).unwrap().trim_end().into()
}

/// Where the descriptors start in a vbmeta that is signed with SHA-256 and RSA-2048.
pub const DESCRIPTORS_2048: usize = 576;

/// Signs a vbmeta of SHA-256 and RSA-2048 again after an edit, with `keys/rsa2048.pem`. `pad` may
/// change the block before RSA sees it.
pub fn resign(vbmeta: &mut [u8], pad: impl FnOnce(&mut Vec<u8>)) {
    let pem = String::from_utf8(vector("keys/rsa2048.pem")).unwrap();
    let key = rsa::PrivateKey::from_pkcs8_pem(&pem).unwrap();
    let digest = Sha256::new_with_prefix(&vbmeta[..256])
        .chain_update(&vbmeta[DESCRIPTORS_2048..])
        .finalize();
    let info = rsa::Pkcs1v15Sign::new::<Sha256>().prefix;
    let mut block = [&[0, 1][..], &[0xff; 202], &[0], &info, &digest].concat();
    pad(&mut block);
    let block = rsa::BoxedUint::from_be_slice(&block, 2048).unwrap();
    let signature = rsa::hazmat::rsa_decrypt(None::<&mut getrandom::SysRng>, &key, &block).unwrap();
    vbmeta[256..288].copy_from_slice(&digest);
    vbmeta[288..544].copy_from_slice(&signature.to_be_bytes());
}
