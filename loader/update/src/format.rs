//! The package's header, and those protobuf messages of Android's update_engine that a full update
//! needs. A field whose presence is refused is read as opaque bytes.

use anyhow::Result;
use avb::{HashAlgorithm, PublicKey};
use loader_core::demand;
use prost::Message;

pub const MAGIC: &[u8] = b"CrAU";
pub const VERSION: u64 = 2;
pub const HEADER_SIZE: usize = 24;
pub const BLOCK_SIZE: u64 = 4096;
/// Enough for 100 GiB in chunks of 2 MiB.
pub const MAX_MANIFEST: u64 = 4 << 20;
pub const MAX_SIGNATURES: u64 = 16 << 10;
/// The most bytes in a chunk, packed or not. Android's have 2 MiB.
pub const MAX_CHUNK: u64 = 8 << 20;
pub const REPLACE: u32 = 0;
pub const REPLACE_BZ: u32 = 1;
pub const REPLACE_XZ: u32 = 8;

#[derive(Message)]
pub struct Manifest {
    #[prost(uint32, optional, tag = 3)]
    pub block_size: Option<u32>,
    #[prost(uint64, tag = 4)]
    pub signatures_offset: u64,
    #[prost(uint64, tag = 5)]
    pub signatures_size: u64,
    #[prost(uint32, tag = 12)]
    pub minor_version: u32,
    #[prost(message, repeated, tag = 13)]
    pub partitions: Vec<Partition>,
    #[prost(bool, tag = 16)]
    pub is_partial: bool,
}

#[derive(Message)]
pub struct Partition {
    #[prost(string, required, tag = 1)]
    pub name: String,
    #[prost(bool, tag = 2)]
    pub runs_postinstall: bool,
    #[prost(bytes = "vec", optional, tag = 6)]
    pub old: Option<Vec<u8>>,
    #[prost(message, required, tag = 7)]
    pub new: Info,
    #[prost(message, repeated, tag = 8)]
    pub operations: Vec<Operation>,
    #[prost(bool, tag = 9)]
    pub is_postinstall_optional: bool,
    #[prost(bytes = "vec", optional, tag = 11)]
    pub hash_tree_to_compute: Option<Vec<u8>>,
    #[prost(bytes = "vec", optional, tag = 15)]
    pub fec_to_compute: Option<Vec<u8>>,
}

#[derive(Message)]
pub struct Info {
    #[prost(uint64, tag = 1)]
    pub size: u64,
    #[prost(bytes = "vec", tag = 2)]
    pub sha256: Vec<u8>,
}

#[derive(Message)]
pub struct Operation {
    #[prost(uint32, required, tag = 1)]
    pub kind: u32,
    #[prost(uint64, required, tag = 2)]
    pub offset: u64,
    #[prost(uint64, tag = 3)]
    pub size: u64,
    #[prost(message, repeated, tag = 6)]
    pub extents: Vec<Extent>,
    #[prost(bytes = "vec", tag = 8)]
    pub sha256: Vec<u8>,
}

#[derive(Message)]
pub struct Extent {
    #[prost(uint64, required, tag = 1)]
    pub start: u64,
    #[prost(uint64, tag = 2)]
    pub blocks: u64,
}

#[derive(Message)]
pub struct Signatures {
    #[prost(message, repeated, tag = 1)]
    pub all: Vec<Signature>,
}

#[derive(Message)]
pub struct Signature {
    #[prost(bytes = "vec", tag = 2)]
    pub data: Vec<u8>,
    #[prost(fixed32, optional, tag = 3)]
    pub unpadded_size: Option<u32>,
    /// The signing key's ID, in a field that Android does not have. Nothing signs it, so it is only
    /// used to word an error.
    #[prost(bytes = "vec", tag = 1000)]
    pub key_id: Vec<u8>,
}

pub fn key_id(key: PublicKey<'_>) -> Vec<u8> {
    key.fingerprint()[..8].into()
}

/// Demands that one of the signatures in `message` is `key`'s, over `digest`.
pub fn verify(message: &[u8], digest: &[u8], key: PublicKey<'_>, what: &str) -> Result<()> {
    let all = Signatures::decode(message).unwrap_or_default().all;
    let holds = |it: &Signature| {
        let data = it.unpadded_size.map_or(Some(&it.data[..]), |size| it.data.get(..size as usize));
        data.is_some_and(|data| key.verifies(HashAlgorithm::Sha256, digest, data))
    };
    if all.iter().any(holds) {
        return Ok(());
    }
    if let Some(other) = all.iter().find(|it| it.key_id.len() == 8 && it.key_id != key_id(key)) {
        refuse!(
            WrongKey,
            "key_id mismatch: it is signed by key {}, and the device trusts {}",
            hex::encode(&other.key_id),
            hex::encode(key_id(key))
        );
    }
    demand!(!all.is_empty(), Unsigned, "the signature of its {what} is missing or malformed");
    refuse!(BadSignature, "the signature of its {what} does not verify")
}
