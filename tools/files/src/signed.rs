//! Finds the AVB footer of a file, also where something has been put behind it.

use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use avb::sign::Claims;
use avb::{Descriptor, Footer, HashDescriptor};
use memchr::memmem;

use crate::content::is_padding;

/// A footer's magic and its major version.
const FOOTER_START: &[u8] = b"AVBf\0\0\0\x01";

/// The vbmeta that the footer at the end of a file or a device points at, if there is one. Nothing
/// else of the file is read.
pub fn vbmeta_at(path: &Path) -> Option<Vec<u8>> {
    let ((file, size), mut tail) = (crate::disk::open(path).ok()?, [0; Footer::SIZE]);
    file.read_exact_at(&mut tail, size.checked_sub(Footer::SIZE as u64)?).ok()?;
    let place = Footer::locate(&tail, size).ok()?;
    let mut bytes = vec![0; (place.end - place.start) as usize];
    file.read_exact_at(&mut bytes, place.start).ok().map(|()| bytes)
}

/// Like [`vbmeta_at`], for a file that an output would replace. Its footer may lie before its end.
pub fn vbmeta_of_output(path: &Path) -> Option<Vec<u8>> {
    vbmeta_at(path).or_else(|| {
        let file = path.is_file().then(|| crate::KERNEL.read(path))?.ok()?;
        Some(Signed::find(&file).ok()??.footer.vbmeta().into())
    })
}

/// The rollback index that a vbmeta claims, or 0.
pub fn rollback_index(vbmeta: &[u8]) -> u64 {
    Claims::parse(vbmeta).map_or(0, |claims| claims.rollback().0)
}

/// A file with an AVB footer. Nothing of it has been verified.
pub struct Signed<'a> {
    /// The file up to the end of its footer.
    pub image: &'a [u8],
    pub footer: Footer<'a>,
    /// What follows the footer, as after a dump of a larger partition.
    pub behind: &'a [u8],
}

impl<'a> Signed<'a> {
    pub fn find(file: &'a [u8]) -> Result<Option<Self>> {
        match Footer::parse(file) {
            Err(avb::Error::NoFooter) => {}
            footer => {
                let footer = footer.context("its AVB footer is damaged")?;
                return Ok(Some(Self { image: file, footer, behind: &[] }));
            }
        }
        // A footer counts from the file's start, so that of a file inside this one finds no vbmeta.
        Ok(memmem::find_iter(file, FOOTER_START).find_map(|at| {
            let (image, behind) = file.split_at_checked(at + Footer::SIZE)?;
            let footer =
                Footer::parse(image).ok().filter(|it| Claims::parse(it.vbmeta()).is_ok())?;
            Some(Self { image, footer, behind })
        }))
    }

    /// The hash descriptor of the file itself: a guest's `boot`, or else the first.
    pub fn descriptor(&self) -> Option<HashDescriptor<'a>> {
        let descriptors = Claims::parse(self.footer.vbmeta()).ok()?.descriptors();
        let hashes = descriptors.filter_map(|it| match it {
            Ok(Descriptor::Hash(hash)) => Some(hash),
            _ => None,
        });
        hashes.min_by_key(|hash| hash.partition != b"boot")
    }

    /// If the footer is not at the file's end, where every reader looks for it: says so, and how to
    /// mend that.
    pub fn misplaced(&self) -> Option<String> {
        let what = if is_padding(self.behind) { "padding" } else { "other data" };
        (!self.behind.is_empty()).then(|| {
            format!(
                "its AVB footer lies before {} bytes of {what}, and must be at the end; cut them \
                 off with `truncate -s {}`",
                self.behind.len(),
                self.image.len()
            )
        })
    }

    /// How many bytes behind the first `covered` are neither the signature nor padding.
    pub fn stray_bytes(&self, covered: u64) -> u64 {
        let end = self.image.len() - Footer::SIZE;
        let Ok(vbmeta) = Footer::locate(self.image, self.image.len() as u64) else { return 0 };
        let claimed = self.footer.original_size().min(vbmeta.start);
        let gaps = [covered.max(claimed)..vbmeta.start, vbmeta.end..end as u64];
        let filled = |gap: std::ops::Range<u64>| {
            let bytes = self.image.get(gap.start as usize..gap.end as usize).unwrap_or_default();
            bytes.iter().rposition(|&byte| !is_padding(&[byte])).map_or(0, |last| last as u64 + 1)
        };
        claimed.saturating_sub(covered) + gaps.map(filled).iter().sum::<u64>()
    }

    /// The size of what was signed, for signing it afresh. Refuses to leave other bytes out.
    pub fn content_size(&self) -> Result<usize> {
        let size = self.footer.original_size();
        ensure!(
            size < self.image.len() as u64,
            "its AVB footer claims more bytes than the file has"
        );
        if let Some(HashDescriptor { partition: b"boot", image_size, .. }) = self.descriptor() {
            ensure!(
                image_size == size,
                "its AVB footer and its vbmeta disagree on its size: the footer says {size} bytes, \
                 and {image_size} are signed. If it was changed on purpose, sign the output of \
                 `head -c {size}`, and otherwise that of `head -c {image_size}`"
            );
        }
        let behind = if is_padding(self.behind) { 0 } else { self.behind.len() as u64 };
        match self.stray_bytes(size) + behind {
            0 => {}
            count => refuse!(
                InputLeftOut,
                "{count} bytes that its old signature did not cover would be left out; give the \
                 kernel that you mean, without a signature"
            )?,
        }
        Ok(size as usize)
    }
}
