//! A download: a raw image, or one in Android's sparse format.

use android_images::sparse::{CHECKSUM, Chunk, FILL, Header, MAGIC, MAJOR_VERSION, RAW, SKIP};
use zerocopy::FromBytes;

use crate::{CRC, Result};

/// What one chunk writes: bytes as they are, or a pattern and the size that it fills. What an image
/// skips stays as it is, since another piece of the same file may have written it.
#[derive(Clone, Copy)]
pub(super) enum Content<'a> {
    Raw(&'a [u8]),
    Fill([u8; 4], u64),
}

impl Content<'_> {
    pub fn size(self) -> u64 {
        match self {
            Self::Raw(bytes) => bytes.len() as u64,
            Self::Fill(_, size) => size,
        }
    }
}

/// An image that has been checked whole, and fits its partition.
pub(super) struct Image<'a> {
    bytes: &'a [u8],
    header: Option<&'a Header>,
    /// The image's size once unpacked.
    pub size: u64,
}

impl<'a> Image<'a> {
    /// Checks a download for a partition of `room` bytes.
    pub fn parse(bytes: &'a [u8], room: u64) -> Result<Self> {
        let mut image = Self::plain(bytes);
        if bytes.starts_with(&MAGIC.to_le_bytes()) {
            let (header, _) = Header::ref_from_prefix(bytes)
                .or(Err(fault!(BadImage, "the sparse header is cut short")))?;
            demand!(
                header.major == MAJOR_VERSION,
                BadImage,
                "sparse version {} is not supported",
                header.major
            );
            let is_sound = usize::from(header.header_size) >= size_of::<Header>()
                && usize::from(header.chunk_header_size) >= size_of::<Chunk>()
                && header.block_size != 0
                && header.block_size.get().is_multiple_of(4);
            demand!(is_sound, BadImage, "the sparse header is malformed");
            image = Self {
                bytes,
                header: Some(header),
                size: u64::from(header.blocks.get()) * u64::from(header.block_size.get()),
            };
        }
        demand!(
            image.size <= room,
            NoSpace,
            "the image has {} bytes, and the partition {room}",
            image.size
        );
        image.check()?;
        Ok(image)
    }

    /// An image of exactly these bytes, whatever they start with.
    pub fn plain(bytes: &'a [u8]) -> Self {
        Self { bytes, header: None, size: bytes.len() as u64 }
    }

    /// The image, if it is not sparse.
    pub fn raw(&self) -> Option<&'a [u8]> {
        self.header.is_none().then_some(self.bytes)
    }

    /// Each chunk that writes something, with its offset in the partition.
    pub fn chunks(&self) -> impl Iterator<Item = (u64, Content<'a>)> {
        let sparse =
            self.walk().map_while(Result::ok).filter_map(|(kind, offset, size, body)| match kind {
                RAW => Some((offset, Content::Raw(body))),
                FILL => Some((offset, Content::Fill(*body.first_chunk()?, size))),
                _ => None,
            });
        self.raw().map(|bytes| (0, Content::Raw(bytes))).into_iter().chain(sparse)
    }

    /// Each chunk's kind, its offset and size once unpacked, and its body.
    fn walk(&self) -> impl Iterator<Item = Result<(u16, u64, u64, &'a [u8])>> {
        let (bytes, image_size) = (self.bytes, self.size);
        self.header.into_iter().flat_map(move |header| {
            let mut rest = bytes.get(header.header_size.get().into()..).unwrap_or_default();
            let mut end = 0;
            (1..=header.chunks.get()).map(move |number| {
                let cut = || {
                    fault!(
                        BadImage,
                        "sparse chunk {number} is cut short; \
                         pad a large image to a multiple of 4096 bytes"
                    )
                };
                let (chunk, _) = Chunk::ref_from_prefix(rest).map_err(|_| cut())?;
                let stored = rest.split_off(..chunk.size.get() as usize).ok_or_else(cut)?;
                let (offset, size) = (end, u64::from(chunk.blocks) * u64::from(header.block_size));
                let body_size = match (chunk.kind.get(), size) {
                    (RAW, _) => Some(size),
                    (FILL, _) | (CHECKSUM, 0) => Some(4),
                    (SKIP, _) => Some(0),
                    _ => None,
                };
                let fits = size <= image_size - offset;
                demand!(fits, BadImage, "sparse chunk {number} runs past the image's end");
                end += size;
                let body = stored
                    .get(header.chunk_header_size.get().into()..)
                    .filter(|body| Some(body.len() as u64) == body_size)
                    .ok_or_else(|| fault!(BadImage, "sparse chunk {number} is malformed"))?;
                Ok((chunk.kind.get(), offset, size, body))
            })
        })
    }

    /// Checks that the chunks of a sparse image are well formed, add up, and match its checksums.
    fn check(&self) -> Result {
        let Some(header) = self.header else { return Ok(()) };
        let (mut end, mut used, mut has_checksum) =
            (0, usize::from(header.header_size.get()), false);
        for chunk in self.walk() {
            let (kind, offset, size, body) = chunk?;
            (end, used) =
                (offset + size, used + usize::from(header.chunk_header_size.get()) + body.len());
            has_checksum |= kind == CHECKSUM;
        }
        demand!(
            end == self.size && used == self.bytes.len(),
            BadImage,
            "the sparse chunks do not add up to the image"
        );

        // What is skipped counts as zeroes.
        let mut crc = CRC.digest();
        for (kind, _, size, body) in self.walk().map_while(Result::ok).filter(|_| has_checksum) {
            match kind {
                RAW => crc.update(body),
                CHECKSUM => demand!(
                    crc.clone().finalize().to_le_bytes() == body,
                    BadImage,
                    "the sparse image's checksum is wrong"
                ),
                _ => (0..size / 4).for_each(|_| crc.update(body.get(..4).unwrap_or(&[0; 4]))),
            }
        }
        Ok(())
    }
}
