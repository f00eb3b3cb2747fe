//! The footer, which leads from the end of a signed image to its vbmeta.

use core::ops::Range;

use zerocopy::FromBytes;

use crate::layout::{self, FOOTER_MAGIC, MAJOR_VERSION};
use crate::{Error, MAX_VBMETA_SIZE};

/// The last 64 bytes of an image, which say where its vbmeta is. Nothing signs them.
#[derive(Clone, Copy, Debug)]
pub struct Footer<'a> {
    original_size: u64,
    vbmeta: &'a [u8],
}

impl<'a> Footer<'a> {
    /// The size of a footer in bytes.
    pub const SIZE: usize = size_of::<layout::Footer>();

    /// Reads the footer at the end of `image`.
    pub fn parse(image: &'a [u8]) -> Result<Self, Error> {
        let (body, footer) = split(image)?;
        let vbmeta = footer.vbmeta.within(body, "vbmeta")?;
        Ok(Self { original_size: footer.original_size.get(), vbmeta })
    }

    /// Where the vbmeta is in an image of `size` bytes that is not in memory, and ends in `tail`.
    pub fn locate(tail: &[u8], size: u64) -> Result<Range<u64>, Error> {
        let span = split(tail)?.1.vbmeta;
        let end = span.offset.get().checked_add(span.size.get());
        let end = end.filter(|&end| end <= size.saturating_sub(Self::SIZE as u64));
        Ok(span.offset.get()..end.ok_or(Error::OutOfBounds("vbmeta"))?)
    }

    /// The bytes that the footer points at.
    pub fn vbmeta(&self) -> &'a [u8] {
        self.vbmeta
    }

    /// The image's size before signing, as the footer claims it. To verify, use only a hash
    /// descriptor's size.
    pub fn original_size(&self) -> u64 {
        self.original_size
    }
}

fn split(image: &[u8]) -> Result<(&[u8], &layout::Footer), Error> {
    let (body, footer) = layout::Footer::ref_from_suffix(image).or(Err(Error::NoFooter))?;
    if footer.magic != FOOTER_MAGIC {
        return Err(Error::NoFooter);
    }
    let (major, minor) = (footer.major.get(), footer.minor.get());
    if major != MAJOR_VERSION {
        return Err(Error::Version { part: "footer", major, minor });
    }
    if footer.vbmeta.size.get() > MAX_VBMETA_SIZE as u64 {
        return Err(Error::TooLarge);
    }
    Ok((body, footer))
}
