//! A package whose manifest is signed. No chunk leaves it before its hash is checked.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use avb::PublicKey;
use fast_sha2::{Digest, Sha256};
use loader_core::{demand, fault};
use prost::Message;

use crate::format::{self, *};
use crate::zip::Payload;

/// An xz stream that wants more memory is refused. Android's client allows a dictionary of 64 MiB.
const XZ_KIB: u32 = 65 << 10;
/// The partition that a package may leave out. The slot then gets a copy of the other slot's.
pub const BOOTLOADER: &str = "bootloader";

/// A file or a server that holds a package.
pub trait PackageSource {
    fn read(&mut self, range: Range<u64>) -> Result<Vec<u8>>;

    /// All of its bytes. A server knows that only after a read.
    fn size(&mut self) -> Result<u64>;
}

impl PackageSource for File {
    fn size(&mut self) -> Result<u64> {
        // The metadata of a disk has no size.
        Ok(self.seek(SeekFrom::End(0))?)
    }

    fn read(&mut self, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = vec![0; (range.end - range.start).try_into()?];
        match self.read_exact_at(&mut bytes, range.start) {
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => {
                refuse!(BadPackage, "it is cut short")
            }
            result => Ok(result.map(|()| bytes)?),
        }
    }
}

pub struct Chunk {
    /// The chunk's place in the package.
    pub packed: Range<u64>,
    /// The place of the unpacked chunk in its partition.
    pub place: Range<u64>,
    sha256: Vec<u8>,
    kind: u32,
}

impl Chunk {
    /// Reads the chunk as it is packed, and checks it against its signed hash.
    pub fn read(&self, source: &mut dyn PackageSource) -> Result<Vec<u8>> {
        let bytes = source.read(self.packed.clone())?;
        demand!(
            Sha256::digest(&bytes)[..] == self.sha256,
            DigestMismatch,
            "the chunk at byte {} does not match its signed hash",
            self.packed.start
        );
        Ok(bytes)
    }

    /// Reads and checks the chunk, and returns the bytes that go into the partition.
    pub fn unpack(&self, source: &mut dyn PackageSource) -> Result<Vec<u8>> {
        let (packed, size) = (self.read(source)?, self.place.end - self.place.start);
        let mut bytes = Vec::with_capacity(size as usize + 1);
        let reader: Box<dyn Read> = match self.kind {
            REPLACE_XZ => Box::new(lzma_rust2::XzReader::new_mem_limit(&packed[..], false, XZ_KIB)),
            REPLACE_BZ => Box::new(bzip2::bufread::BzDecoder::new(&packed[..])),
            _ => Box::new(&packed[..]),
        };
        let wrong_size = || {
            let start = self.packed.start;
            fault!(BadPackage, "the chunk at byte {start} does not unpack to {size} bytes")
        };
        reader.take(size + 1).read_to_end(&mut bytes).with_context(wrong_size)?;
        if bytes.len() as u64 != size {
            return Err(wrong_size().into());
        }
        Ok(bytes)
    }
}

/// The image for one partition. Its chunks cover it exactly, in order.
pub struct Image {
    pub name: String,
    /// Whether it has a program to run afterwards, which may be left out.
    pub has_postinstall: bool,
    pub size: u64,
    pub sha256: Vec<u8>,
    pub chunks: Vec<Chunk>,
}

pub struct Package {
    /// The header, the manifest and its signature.
    pub head: Vec<u8>,
    /// How many bytes of `head` the manifest's signature covers.
    signed: usize,
    /// The images, in the package's order. No two have one name.
    pub images: Vec<Image>,
    /// The place of the last signature, with which the package ends.
    pub tail: Range<u64>,
}

impl Package {
    /// Reads a package's header and manifest. The manifest is parsed only once `key` is known to
    /// have signed it.
    pub fn open(source: &mut Payload<impl PackageSource>, key: PublicKey<'_>) -> Result<Self> {
        let mut head = source.header.clone();
        demand!(head.starts_with(MAGIC), BadPackage, "it is not an update package");
        let number = |range: Range<usize>| {
            head[range].iter().fold(0, |all, &byte| all << 8 | u64::from(byte))
        };
        let (version, manifest, signatures) = (number(4..12), number(12..20), number(20..24));
        demand!(version == VERSION, UnsupportedPackage, "its version {version} is not supported");
        demand!(
            manifest <= MAX_MANIFEST,
            UnsupportedPackage,
            "its manifest is larger than the limit of {} MiB",
            MAX_MANIFEST >> 20
        );
        demand!(
            signatures <= MAX_SIGNATURES,
            UnsupportedPackage,
            "its signatures are larger than the limit of {} KiB",
            MAX_SIGNATURES >> 10
        );
        let signed = HEADER_SIZE + manifest as usize;
        head.extend(source.read(HEADER_SIZE as u64..signed as u64 + signatures)?);
        format::verify(&head[signed..], &Sha256::digest(&head[..signed]), key, "manifest")?;

        let manifest = Manifest::decode(&head[HEADER_SIZE..signed])
            .context(fault!(BadPackage, "its manifest is malformed"))?;
        demand!(
            manifest.minor_version == 0 && !manifest.is_partial,
            UnsupportedPackage,
            "it is not a full update"
        );
        demand!(
            manifest.block_size.is_none_or(|it| u64::from(it) == BLOCK_SIZE),
            UnsupportedPackage,
            "its blocks do not have {BLOCK_SIZE} bytes"
        );
        let (start, mut next, mut images) = (head.len() as u64, 0, Vec::<Image>::new());
        for partition in manifest.partitions {
            let name = partition.name.clone();
            demand!(images.iter().all(|it| it.name != name), BadPackage, "it has {name:?} twice");
            images.push(
                Image::new(partition, start, &mut next).with_context(|| format!("its {name:?}"))?,
            );
        }
        demand!(images.iter().any(|it| it.name == "vbmeta"), UnsupportedPackage, "it lacks vbmeta");
        demand!(
            manifest.signatures_offset == next && manifest.signatures_size <= MAX_SIGNATURES,
            BadPackage,
            "its last signature is not behind its chunks"
        );
        Ok(Self {
            head,
            signed,
            images,
            tail: start + next..start + next + manifest.signatures_size,
        })
    }

    pub fn image(&self, name: &str) -> Option<&Image> {
        self.images.iter().find(|it| it.name == name)
    }

    pub fn chunks(&self) -> impl Iterator<Item = &Chunk> {
        self.images.iter().flat_map(|image| &image.chunks)
    }

    /// Checks every chunk, every image that they unpack to, and the last signature.
    pub fn verify(&self, source: &mut dyn PackageSource, key: PublicKey<'_>) -> Result<()> {
        let mut whole = Sha256::new_with_prefix(&self.head[..self.signed]);
        for chunk in self.chunks() {
            whole.update(chunk.read(source)?);
        }
        format::verify(&source.read(self.tail.clone())?, &whole.finalize(), key, "payload")?;
        for image in &self.images {
            let hash =
                |hash: Sha256, chunk: &Chunk| chunk.unpack(source).map(|it| hash.chain_update(it));
            let digest = image.chunks.iter().try_fold(Sha256::new(), hash)?.finalize();
            demand!(
                digest[..] == image.sha256,
                DigestMismatch,
                "its {} does not match its signed hash",
                image.name
            );
        }
        Ok(())
    }
}

impl Image {
    /// Checks one partition of the manifest. The package's chunks begin at the offset `start`.
    /// `next` is the number of their bytes that belong to earlier images, and is moved past this
    /// one.
    fn new(partition: Partition, start: u64, next: &mut u64) -> Result<Self> {
        let Partition { name, runs_postinstall: has_postinstall, .. } = partition;
        demand!(
            !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_graphic()),
            UnsupportedPackage,
            "that is no partition of a slot"
        );
        demand!(partition.old.is_none(), UnsupportedPackage, "it is a delta");
        demand!(
            !has_postinstall || partition.is_postinstall_optional,
            UnsupportedPackage,
            "it has a program that must run afterwards"
        );
        demand!(
            partition.hash_tree_to_compute.or(partition.fec_to_compute).is_none(),
            UnsupportedPackage,
            "it leaves its hash tree or error correction to the device"
        );
        let (mut chunks, mut end) = (Vec::new(), 0);
        for Operation { kind, offset, size, extents, sha256 } in partition.operations {
            demand!(
                [REPLACE, REPLACE_BZ, REPLACE_XZ].contains(&kind),
                UnsupportedPackage,
                "it has operation {kind}, and only REPLACE, REPLACE_BZ and REPLACE_XZ are supported"
            );
            demand!(sha256.len() == 32, BadPackage, "a chunk has no hash");
            let from = end;
            for Extent { start, blocks } in extents {
                demand!(
                    start == end / BLOCK_SIZE && offset == *next,
                    BadPackage,
                    "its chunks do not follow each other"
                );
                end = blocks.saturating_mul(BLOCK_SIZE).saturating_add(end);
            }
            demand!(
                size.max(end - from) <= MAX_CHUNK,
                UnsupportedPackage,
                "a chunk is larger than the limit of {} MiB",
                MAX_CHUNK >> 20
            );
            demand!(end > from, BadPackage, "a chunk is empty");
            chunks.push(Chunk {
                packed: start + offset..start + offset + size,
                place: from..end,
                sha256,
                kind,
            });
            *next += size;
        }
        let Info { size, sha256 } = partition.new;
        demand!(
            size == end && sha256.len() == 32,
            BadPackage,
            "its chunks do not cover it, or it has no hash"
        );
        Ok(Self { name, has_postinstall, size, sha256, chunks })
    }
}

/// The first chunk of the bootloader in a package that `key` has signed. It starts with BL1's vbmeta.
pub fn bootloader_start(file: File, key: PublicKey<'_>) -> Option<Vec<u8>> {
    let mut payload = Payload::find(file).ok()?;
    let package = Package::open(&mut payload, key).ok()?;
    package.image(BOOTLOADER)?.chunks.first()?.unpack(&mut payload).ok()
}
