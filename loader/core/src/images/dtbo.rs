//! Choosing and unpacking this board's overlays from the `dtbo` partition.

use alloc::vec;
use alloc::vec::Vec;

use android_images::dtbo::{self, Compression, Overlay};
use dtbo_apply::{Blob, Node};
use pvmfw_step::MAX_TREE;

use super::identity::{Identity, names};
use super::unpack;
use crate::{Error, Result};

/// The most entries in a table that are unpacked to see which board they are for.
const MAX_CANDIDATES: usize = 1024;
const MAX_OVERLAYS: usize = 64;
/// The bit of an entry's ID that marks the VM DTBO, as Android's Generic Bootloader has it.
const FOR_GUESTS: u32 = 1 << 31;

/// An unpacked entry of a table, behind its index.
pub type Entry = (u64, Vec<u8>);

/// What the `dtbo` partition has for one board.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Selection {
    /// The overlays for the host's tree, in order.
    pub overlays: Vec<Entry>,
    /// The VM DTBO: the devices that may be assigned to a guest. It is never applied to the host.
    pub vm_dtbo: Option<Entry>,
}

impl Selection {
    /// Chooses from the table in `image`. If the images name the index of the `vm_dtbo`, no entry's
    /// ID makes it one.
    pub fn new(image: &[u8], board: &Identity, vm_dtbo: Option<u64>) -> Result<Self> {
        let mut all = Self::default();
        let is_wanted = |index, entry: &Overlay<'_>| {
            let id = entry.board_id() & if vm_dtbo.is_none() { !FOR_GUESTS } else { u32::MAX };
            vm_dtbo == Some(index) || board.fits_entry(id, entry.board_revision())
        };
        for_each_entry(image, "overlay", is_wanted, |index, entry, blob| {
            let names = names(Blob::parse(blob)?.root().property("compatible"));
            let fits = names.is_empty() || board.distance(&names).is_some();
            if vm_dtbo.map_or(fits && entry.board_id() & FOR_GUESTS != 0, |it| it == index) {
                let earlier = all.vm_dtbo.replace((index, blob.into()));
                demand!(earlier.is_none(), BadImage, "it is a second VM DTBO for this board");
            } else if fits {
                all.overlays.push((index, blob.into()));
            }
            demand!(
                all.overlays.len() <= MAX_OVERLAYS,
                BadImage,
                "there are more than {MAX_OVERLAYS} overlays for this board"
            );
            Ok(())
        })?;
        if let (Some(index), None) = (vm_dtbo, &all.vm_dtbo) {
            return Err(fault!(BadImage, "it has no entry {index}, which is to be the VM DTBO"));
        }
        Ok(all)
    }
}

/// The overlays for a board that has this `id` and no name.
pub fn overlays(image: &[u8], id: u32) -> Result<Vec<Entry>> {
    Ok(Selection::new(image, &Identity::new(&Node::default(), id), None)?.overlays)
}

/// Unpacks each entry of the table in `image` that `is_wanted`, and gives it to `take`. The others
/// are not looked at, so a damaged one does no harm. An error calls an entry by this `noun`.
pub(super) fn for_each_entry(
    image: &[u8],
    noun: &str,
    is_wanted: impl Fn(u64, &Overlay<'_>) -> bool,
    mut take: impl FnMut(u64, &Overlay<'_>, &[u8]) -> Result,
) -> Result {
    let wanted = (0..).zip(dtbo::overlays(image)?).filter(|(index, it)| is_wanted(*index, it));
    let mut room = Vec::new();
    for (count, (index, entry)) in wanted.enumerate() {
        demand!(
            count < MAX_CANDIDATES,
            BadImage,
            "more than {MAX_CANDIDATES} entries have this board's ID"
        );
        unpack_entry(&entry, &mut room)
            .and_then(|blob| take(index, &entry, blob))
            .map_err(|error| error.of(format_args!("{noun} {index}")))?;
    }
    Ok(())
}

/// The content of `entry`, which is in `room` if it was compressed.
fn unpack_entry<'a>(entry: &Overlay<'a>, room: &'a mut Vec<u8>) -> Result<&'a [u8]> {
    let packed = entry.packed()?;
    let unpack: fn(&[u8], &mut [u8]) -> Result<usize, Error> = match entry.compression()? {
        Compression::None => {
            demand!(packed.len() <= MAX_TREE, TooLarge, "it is larger than 2 MiB");
            return Ok(packed);
        }
        Compression::Zlib => |packed, room| unpack::inflate(packed, room, true),
        Compression::Gzip => unpack::gzip,
        Compression::Lz4 => unpack::lz4,
    };
    if room.is_empty() {
        *room = vec![0; MAX_TREE];
    }
    unpack(packed, room).map(|size| &room[..size])
}
