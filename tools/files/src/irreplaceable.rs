//! Recognises the files that no command can make again, so that no output destroys one.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use avb::sign::Error;
use bcc_handover::Handover;
use instance_disk::Partition;
use zeroize::Zeroizing;

use super::content::cbor::is_handover;
use super::disk::Snapshot;
use super::{HANDOVER, key, without_bom};

/// What `path` holds, in words, if that would be lost for good once `new` took its place.
/// `new` is the start of the new content, and is empty if that is not known yet.
pub fn loss(path: &Path, new: &[u8]) -> Option<&'static str> {
    let old = match File::open(path).and_then(|file| head(&file)) {
        Ok(old) => old,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return None,
        Err(_) => return Some("something that cannot be read"),
    };
    if is_handover(&old) {
        (!has_same_parent(&old, new)).then_some("a handover")
    } else if is_private_key(&old) {
        Some("a private key")
    } else {
        // An error means that the partition is there, but damaged.
        let has_partition = |mut disk| !matches!(Partition::find(&mut disk), Ok(None));
        Snapshot::open(path).is_ok_and(has_partition).then_some("an instance disk")
    }
}

/// The first bytes of a file, as many as the largest handover has.
pub fn head(file: &File) -> io::Result<Zeroizing<Vec<u8>>> {
    // One allocation, so that growth leaves no copy of a secret.
    let size = super::disk::size(file)?.min(HANDOVER.limit());
    let mut bytes = Zeroizing::new(Vec::with_capacity(size as usize));
    file.take(size).read_to_end(&mut bytes)?;
    Ok(bytes)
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

/// In PEM this is a private key of any kind. In DER it is an RSA or ML-DSA key, or an encrypted one.
fn is_private_key(file: &[u8]) -> bool {
    const DER_SEQUENCE: u8 = 0x30;
    let plain = without_bom(file);
    // Text ends at the first NUL, so an archive that has a key among its files is not one.
    let text = plain.split(|&byte| byte == 0).next().unwrap_or_default();
    let is_header = |line: &[u8]| line.trim_ascii_end().ends_with(b" PRIVATE KEY-----");
    text.split(|&byte| byte == b'\n').any(is_header)
        || file.first() == Some(&DER_SEQUENCE)
            && matches!(key::parse_private(file), Ok(_) | Err(Error::Encrypted))
}
