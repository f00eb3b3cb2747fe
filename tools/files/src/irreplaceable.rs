//! Recognises the files that no command can make again, so that no output destroys one.

use std::fs::File;
use std::io::{self, Read};
use std::iter;
use std::path::Path;

use avb::sign::Error;
use bcc_handover::Handover;
use config_header::{Config, Entry};
use instance_disk::Partition;
use memchr::memmem;
use zeroize::Zeroizing;

use super::content::cbor::{self, is_handover};
use super::content::tree_source::is_source;
use super::content::{Content, Family};
use super::disk::Snapshot;
use super::{HANDOVER, key, spelling, without_bom};

/// How our other programs start the files that secrets depend on, and what each file is.
const MAGICS: [(&[u8], &str); 3] = [
    (b"PVMFOTP", "a device's fuses"),
    (b"PVMFWSE", "a device's secure element"),
    (b"pvmfw data disk\0", "a data disk"),
];

/// Marks in text that someone has written or must keep to themselves, and what that text is. They
/// are compared without spaces and quotes.
const MARKS: [(&str, &str); 7] = [
    ("PRIVATEKEY-----", "a private key"),
    ("[[device]]", "a policy"),
    ("[[release]]", "a policy"),
    ("[[revoked-", "a policy"),
    ("[[minimum]]", "a policy"),
    ("device=[{", "a policy"),
    ("release=[{", "a policy"),
];

/// The name of the partition that every device of our loader has, as a GPT spells it.
const MISC: &[u8] = b"m\0i\0s\0c\0\0\0";

/// What `path` holds, in words, if that would be lost for good once `new` took its place.
/// `new` is the start of the new content, and is empty if that is not known yet.
pub fn loss(path: &Path, new: &[u8]) -> Option<&'static str> {
    let old = match File::open(path).and_then(|file| head(&file)) {
        Ok(old) => old,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return None,
        Err(_) => return Some("something that cannot be read"),
    };
    let spelled = spelling::decode(&old);
    if spelled.as_ref().is_some_and(|it| it.len() == 64) && old.trim_ascii().len() == 128 {
        return Some("an instance ID");
    }
    let old = spelled.as_ref().unwrap_or(&old);
    if let Some(secrets) = Secrets::of(old) {
        let what = if is_handover(old) { "a handover" } else { "an image with its own secrets" };
        return Secrets::of(new).is_none_or(|new| !secrets.survive_in(&new)).then_some(what);
    }
    // An error means that the partition is there, but damaged.
    let has_partition = |mut disk| !matches!(Partition::find(&mut disk), Ok(None));
    (MAGICS.iter().find(|it| old.starts_with(it.0)).map(|it| it.1))
        .or_else(|| marked_text(old))
        .or_else(|| has_later_handover(old).then_some("a handover"))
        .or_else(|| is_private_key(old).then_some("a private key"))
        .or_else(|| is_device_s_disk(old).then_some("a device's disk"))
        .or_else(|| Snapshot::open(path).is_ok_and(has_partition).then_some("an instance disk"))
}

/// Whether `path` and `new` have handovers that start at one root key.
pub fn has_same_root(path: &Path, new: &[u8]) -> bool {
    let root = |file: &[u8]| {
        Handover::verify(Secrets::of(file)?.handover).ok().map(|it| it.chain().root_key().to_cose())
    };
    let old = File::open(path).and_then(|file| head(&file));
    old.ok().and_then(|old| root(&old)).is_some_and(|key| Some(key) == root(new))
}

/// The first bytes of a file, as many as the largest handover or packed image has.
pub fn head(file: &File) -> io::Result<Zeroizing<Vec<u8>>> {
    // One allocation, so that growth leaves no copy of a secret.
    let size = super::disk::size(file)?.min(HANDOVER.limit());
    let mut bytes = Zeroizing::new(Vec::with_capacity(size as usize));
    file.take(size).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// What is secret in a handover, in config data, or in an image that has config data.
struct Secrets<'a> {
    handover: &'a [u8],
    reserved_blobs: Option<&'a [u8]>,
}

impl<'a> Secrets<'a> {
    fn of(file: &'a [u8]) -> Option<Self> {
        use Family::{Archive, Cpio, FileSystem, Partitioned};
        if is_handover(file) {
            return Some(Self { handover: file, reserved_blobs: None });
        }
        // These are made of other files, of which an image may be one.
        if matches!(Content::of(file).family, Archive | Cpio | FileSystem | Partitioned) {
            return None;
        }
        let mut pages = (0..file.len()).step_by(linker::PAGE_SIZE as usize);
        let config = pages.find_map(|at| Config::parse(&file[at..]).ok())?;
        Some(Self {
            handover: config.handover(),
            reserved_blobs: config.get(Entry::ReservedMemory),
        })
    }

    fn survive_in(&self, new: &Self) -> bool {
        (self.handover == new.handover || has_same_parent(self.handover, new.handover))
            && self.reserved_blobs.is_none_or(|blobs| Some(blobs) == new.reserved_blobs)
    }
}

/// Whether both handovers were derived from one parent. Whoever made the new one has that parent,
/// and so can make the old one again.
fn has_same_parent(old: &[u8], new: &[u8]) -> bool {
    let ancestors = |bytes| {
        let handover = Handover::verify(bytes).ok()?;
        let (_, parents) = handover.certificates().split_last()?;
        let keys = parents.iter().map(|it| it.key.to_cose()).collect::<Vec<_>>();
        (!keys.is_empty()).then_some(keys)
    };
    ancestors(old).is_some_and(|keys| Some(keys) == ancestors(new))
}

/// Whether a handover follows chains or keys that are joined end to end.
fn has_later_handover<'a>(file: &'a [u8]) -> bool {
    let next = |&bytes: &&'a [u8]| {
        let rest = bytes.get(cbor::item_size(bytes)?..)?;
        Some(&rest[rest.iter().take_while(|it| cbor::is_gap(**it)).count()..])
    };
    matches!(file, [0x80..=0xbf, ..]) && iter::successors(Some(file), next).any(is_handover)
}

fn is_device_s_disk(file: &[u8]) -> bool {
    Content::of(file).family == Family::Partitioned && memmem::find(file, MISC).is_some()
}

fn marked_text(file: &[u8]) -> Option<&'static str> {
    let plain = without_bom(file);
    // Text ends at the first NUL, so a disk that has such a file on it is none.
    let text = plain.split(|&byte| byte == 0).next().unwrap_or_default();
    let mut bare = Zeroizing::new(text.to_vec());
    bare.retain(|byte| !byte.is_ascii_whitespace() && !b"\"'".contains(byte));
    let marked = MARKS.iter().find(|it| memmem::find(&bare, it.0.as_bytes()).is_some());
    let source = || is_source(&String::from_utf8_lossy(text)).then_some("a tree's source");
    marked.map(|it| it.1).or_else(source)
}

fn is_private_key(file: &[u8]) -> bool {
    is_private_der(file) || key::parse_private(file).is_ok()
}

/// A private key of any algorithm is a sequence that starts with a small version number: in PKCS#1,
/// PKCS#8, SEC 1 and PKCS#12. No public key, certificate or request does.
fn is_private_der(file: &[u8]) -> bool {
    let ([0x30, ..=0x7f, content @ ..]
    | [0x30, 0x81, _, content @ ..]
    | [0x30, 0x82, _, _, content @ ..]) = file
    else {
        return false;
    };
    matches!(content, [0x02, 1, 0..=3, ..])
        || matches!(key::parse_private(file), Err(Error::Encrypted))
}
