//! The initrds of a guest that is being signed.

use anyhow::{Result, ensure};
use avb::Hasher;
use avb::sign::Builder;
use file_formats::linux::Banner;
use file_formats::unpacked::Survey;
use files::INITRD;
use pvmfw_core::MEMORY_PROPERTY;
use terminal::{Code, Concerns};

use super::terms::Terms;
use crate::hazards::{initramfs, inputs, memory};

/// What is known of the initrds once they are hashed.
#[derive(Default)]
pub struct Initrds {
    /// As much of each as the checks need. Those whose digests are only kept are not here.
    pub heads: Vec<Vec<u8>>,
    /// The memory that the larger needs, if Linux would unpack it.
    pub memory_mib: Option<u64>,
}

/// Adds the digest of each initrd to `builder`: of those that the flags name, or else the kept ones.
pub fn add(
    builder: &mut Builder,
    kernel: &[u8],
    terms: &Terms<'_>,
    found: &mut Concerns,
) -> Result<Initrds> {
    let (mut all, mut before) = (Initrds::default(), None);
    let is_memory_given = terms.flags.properties.iter().any(|(key, _)| key == MEMORY_PROPERTY);
    for (name, path) in terms.flags.initrds() {
        let (salt, mut head) = (terms.salt(name), Vec::new());
        let mut hasher = Hasher::new(terms.hash(), salt);
        let mut survey = (!is_memory_given).then(|| Survey::new(memory::page_size(kernel)));
        let size = INITRD.stream(path, &mut |piece| {
            hasher.update(piece);
            initramfs::keep(&mut head, piece);
            survey.iter_mut().for_each(|survey| survey.take(piece));
        })?;
        ensure!(size > 0, "{}: the initrd is empty", path.display());
        inputs::check_initrd(path, &head, found);
        all.heads.push(head);
        match survey.map_or(Ok(None), Survey::finish) {
            Ok(unpacked) => {
                let needed = unpacked.map(|unpacked| memory::needed_mib(kernel, size, unpacked));
                all.memory_mib = all.memory_mib.max(needed);
            }
            Err(why) => found.danger_if(
                Banner::find(kernel).is_some(),
                Code::InitrdUnsized,
                format!(
                    "{}: {why:#}, so Linux may unpack only a part of it; make it again, or state \
                     the memory that it needs as --prop {MEMORY_PROPERTY}:MIB",
                    INITRD.describe(path)
                ),
            ),
        }
        let digest = hasher.finish();
        builder.digest(name, salt, size, &digest);
        ensure!(
            before.replace(digest.clone()) != Some(digest),
            "the two initrds are the same, so the guest would never be debuggable"
        );
    }
    if all.heads.is_empty() {
        add_kept(builder, terms)?;
    }
    Ok(all)
}

fn add_kept(builder: &mut Builder, terms: &Terms<'_>) -> Result<()> {
    for name in ["initrd_normal", "initrd_debug"] {
        let Some(hash) = terms.kept.hash(name) else { continue };
        ensure!(
            hash.algorithm == terms.hash() && hash.salt == terms.salt(name),
            "the old digest of {name} has another hash or salt than the new signature; give \
             --initrd, so that it can be hashed again"
        );
        builder.digest(name, hash.salt, hash.image_size, hash.digest);
    }
    Ok(())
}
