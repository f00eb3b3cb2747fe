//! Making a package. The same images and key give the same bytes.

use std::fs::File;
use std::io::{self, Read, Seek, Write};

use anyhow::{Result, ensure};
use avb::sign::SigningKey;
use avb::{HashAlgorithm, PublicKey};
use fast_sha2::{Digest, Sha256};
use lzma_rust2::{CheckType, XzOptions, XzWriter};
use prost::Message;

use crate::format::*;

const CHUNK: u64 = 2 << 20;

/// Writes the signed `images`, each under its partition's name, to `out`. `scratch` is an empty
/// file that holds the chunks until the manifest is known.
pub fn create(
    images: &mut [(&str, &mut dyn Read)],
    key: &SigningKey,
    mut scratch: &File,
    mut out: impl Write,
) -> Result<()> {
    let mut manifest = Manifest { block_size: Some(BLOCK_SIZE as u32), ..Default::default() };
    for (name, image) in images {
        manifest.partitions.push(pack(name, image, scratch)?);
    }
    let sign = |digest: &[u8]| {
        let data = key.sign(HashAlgorithm::Sha256, digest)?;
        let key_id = key_id(PublicKey::parse(key.public_key())?);
        anyhow::Ok(
            Signatures {
                all: vec![Signature { unpadded_size: Some(data.len().try_into()?), data, key_id }],
            }
            .encode_to_vec(),
        )
    };
    let signatures_size = u32::try_from(sign(&[0; 32])?.len())?;
    (manifest.signatures_offset, manifest.signatures_size) =
        (scratch.stream_position()?, signatures_size.into());
    let manifest = manifest.encode_to_vec();
    ensure!(manifest.len() as u64 <= MAX_MANIFEST, "the images are too large for one package");

    let sizes = [VERSION, manifest.len() as u64].map(u64::to_be_bytes);
    let head = [MAGIC, sizes.as_flattened(), &signatures_size.to_be_bytes(), &manifest].concat();
    out.write_all(&[&head[..], &sign(&Sha256::digest(&head))?].concat())?;
    let (mut whole, mut buffer) = (Sha256::new_with_prefix(head), vec![0; 1 << 18]);
    scratch.rewind()?;
    while let size @ 1.. = scratch.read(&mut buffer)? {
        whole.update(&buffer[..size]);
        out.write_all(&buffer[..size])?;
    }
    Ok(out.write_all(&sign(&whole.finalize())?)?)
}

/// Appends the chunks of one image to `scratch`, and returns its part of the manifest.
fn pack(name: &str, image: &mut dyn Read, mut scratch: &File) -> Result<Partition> {
    let (mut partition, mut hash) =
        (Partition { name: name.into(), ..Default::default() }, Sha256::new());
    let (mut plain, mut before, mut packed) = (Vec::new(), Vec::new(), Vec::new());
    while image.take(CHUNK).read_to_end(&mut plain)? > 0 {
        plain.resize(plain.len().next_multiple_of(BLOCK_SIZE as usize), 0);
        hash.update(&plain);
        // A file system's free space is the same chunk again and again, and is compressed only
        // once.
        if plain != before {
            packed = xz(&plain)?;
        }
        let (kind, data) =
            if packed.len() < plain.len() { (REPLACE_XZ, &packed) } else { (REPLACE, &plain) };
        partition.operations.push(Operation {
            kind,
            offset: scratch.stream_position()?,
            size: data.len() as u64,
            extents: vec![Extent {
                start: partition.new.size / BLOCK_SIZE,
                blocks: plain.len() as u64 / BLOCK_SIZE,
            }],
            sha256: Sha256::digest(data).to_vec(),
        });
        scratch.write_all(data)?;
        partition.new.size += plain.len() as u64;
        before = std::mem::take(&mut plain);
    }
    partition.new.sha256 = hash.finalize().to_vec();
    Ok(partition)
}

/// Compresses a chunk with a quick preset, whose dictionary is smaller than a chunk. The checksum
/// is a CRC-32, since Android's decoder knows no CRC-64.
fn xz(plain: &[u8]) -> io::Result<Vec<u8>> {
    let mut options = XzOptions::with_preset(1);
    options.set_check_sum_type(CheckType::Crc32);
    let mut writer = XzWriter::new(Vec::new(), options)?;
    writer.write_all(plain)?;
    writer.finish()
}
