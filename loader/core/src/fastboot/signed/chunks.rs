//! What an image would write, by offset.

use alloc::vec::Vec;
use core::ops::Range;

use crate::Result;
use crate::fastboot::sparse::{Content, Image};

/// The most chunks in a signed image. A list of that many takes 32 MiB.
const MAX_CHUNKS: usize = 1 << 20;

/// The chunks of an image that write something.
pub(super) struct Chunks<'a> {
    /// Each chunk with its offset. They are in order and do not overlap, and none is empty.
    all: Vec<(u64, Content<'a>)>,
    /// The image's size, with its holes.
    pub size: u64,
}

impl<'a> Chunks<'a> {
    pub fn of(image: &Image<'a>) -> Result<Self> {
        let chunks = || image.chunks().filter(|chunk| chunk.1.size() > 0);
        demand!(chunks().count() <= MAX_CHUNKS, BadImage, "it has more than {MAX_CHUNKS} chunks");
        Ok(Self { all: chunks().collect(), size: image.size })
    }

    /// The parts of `range` that are written, each with its chunk's offset and content.
    fn parts(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, u64, Content<'a>)> {
        let first = self.all.partition_point(|(start, it)| start + it.size() <= range.start);
        let touched = self.all[first..].iter().take_while(move |chunk| chunk.0 < range.end);
        touched
            .map(move |&(start, it)| {
                (start.max(range.start)..range.end.min(start + it.size()), start, it)
            })
            .filter(|part| !part.0.is_empty())
    }

    /// The parts of `range` that are written.
    pub fn written(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.parts(range).map(|part| part.0)
    }

    /// Changes `buffer`, which stands for the bytes from `offset` on, as the image would change
    /// those.
    pub fn apply(&self, offset: u64, buffer: &mut [u8]) {
        for (part, start, content) in self.parts(offset..offset + buffer.len() as u64) {
            let into = &mut buffer[(part.start - offset) as usize..(part.end - offset) as usize];
            let from = part.start - start;
            match content {
                Content::Raw(bytes) => into.copy_from_slice(&bytes[from as usize..][..into.len()]),
                Content::Fill(pattern, _) => {
                    let pattern = pattern.iter().cycle().skip((from % 4) as usize);
                    into.iter_mut().zip(pattern).for_each(|(byte, new)| *byte = *new);
                }
            }
        }
    }
}
