//! Honest inputs, which several targets start from.

use std::path::Path;
use std::sync::LazyLock;

use bcc_handover::{Algorithm, Handover, Mode, Stage};
use config_header::{Builder, Entry, ReservedBlob, RollbackPolicy, write_keys};
use dtbo_apply::Tree;
use test_support::vector;

pub const CROSVM: &str = "trees/crosvm-2cpu-swiotlb8-avf-overlay.dtb";
/// The guest that the config data has a blob and a rollback policy for.
pub const NAME: &str = "pinned";

/// The blobs of config data, in the order of [`Entry::ALL`].
pub type Blobs = [Vec<u8>; 7];

pub static BLOBS: LazyLock<Blobs> = LazyLock::new(|| {
    // The shortest chain there is, since each boot verifies it.
    let stage = Stage::new("rom", 1, Mode::Normal);
    let mut reference = Tree::new();
    reference.root_mut().ensure_child("avf").set_str("vendor-digest", "known");
    [
        Handover::create(&[1; 32], Algorithm::Ed25519, &stage).unwrap().to_vec(),
        compile(include_str!("../../trees/policy.dts")),
        compile(include_str!("../../trees/devices.dts")),
        reference.to_bytes().unwrap(),
        ReservedBlob::write_all(&[ReservedBlob::new(NAME, "x,blob", b"secret", true)]).unwrap(),
        write_keys(&[&vector("keys/rsa2048.avbpubkey")]).unwrap(),
        RollbackPolicy::write_all(&[RollbackPolicy::new(NAME, Some(3), None)]).unwrap(),
    ]
});

pub fn config(blobs: &[Vec<u8>]) -> Vec<u8> {
    let mut builder = Builder::new(&[]);
    for (&entry, blob) in Entry::ALL.iter().zip(blobs) {
        builder = builder.blob(entry, blob);
    }
    builder.build().unwrap()
}

pub fn compile(source: &str) -> Vec<u8> {
    file_formats::tree::compile(source.as_bytes(), Path::new("source")).unwrap()
}
