//! Choosing this board's tree from the `dtb` partition, or from the tree section of a boot image.
//! Each holds one tree, trees end to end, or a table like that of the `dtbo` partition.

use alloc::vec::Vec;

use android_images::dtbo::{self, Overlay};
use dtbo_apply::{Blob, Tree};

use super::dtbo::for_each_entry;
use super::identity::{Identity, names};
use crate::{Log, Result};

const MAX_JOINED: usize = 1024;

/// The tree in `section` that fits `board` best. If none names the board, that is the only one with
/// its ID, or the first of those that stand end to end.
pub fn base_tree(section: &[u8], board: &Identity, log: Log<'_>) -> Result<Tree> {
    let (mut best, mut count) = (None::<(usize, Vec<u8>)>, 0);
    let fits = |entry: &Overlay<'_>| board.fits_entry(entry.board_id(), entry.board_revision());
    for_each_tree(section, fits, |blob| {
        let names = names(Blob::parse(blob)?.root().property("compatible"));
        let distance = board.distance(&names).unwrap_or(usize::MAX);
        if best.as_ref().is_none_or(|it| distance < it.0) {
            best = Some((distance, blob.into()));
        }
        count += 1;
        Ok(())
    })?;
    let none = || match board.has_name() {
        true => fault!(BadImage, "its table has no tree for the board {board}"),
        // The other slot would do no better.
        false => fault!(PlatformFault, "the firmware has no device tree that names the board"),
    };
    let (distance, blob) = best.ok_or_else(none)?;
    if distance == usize::MAX && count > 1 {
        if is_table(section) {
            return Err(none());
        }
        log(format_args!("none of {count} trees names the board {board}, so the first is used"));
    }
    Ok(Tree::parse(&blob)?)
}

/// Checks every tree in `section`, whichever board it is for, and counts them.
pub fn all_trees(section: &[u8]) -> Result<usize> {
    let mut count = 0;
    for_each_tree(section, |_| true, |blob| Ok(Blob::parse(blob).map(|_| count += 1)?))?;
    Ok(count)
}

fn is_table(section: &[u8]) -> bool {
    section.starts_with(&dtbo::MAGIC.to_be_bytes())
}

/// Gives `take` each tree in `section`, except those of a table that are not wanted.
fn for_each_tree(
    section: &[u8],
    is_wanted: impl Fn(&Overlay<'_>) -> bool,
    mut take: impl FnMut(&[u8]) -> Result,
) -> Result {
    if is_table(section) {
        return for_each_entry(section, "tree", |_, it| is_wanted(it), |_, _, blob| take(blob));
    }
    let mut rest = section;
    for number in 0..MAX_JOINED {
        let size = Blob::declared_size(rest)?.min(rest.len());
        take(&rest[..size]).map_err(|error| error.of(format_args!("tree {number}")))?;
        // Zeroes may lie between the trees, and anything behind the last.
        rest = &rest[size..];
        rest = &rest[rest.iter().take_while(|&&byte| byte == 0).count()..];
        if Blob::declared_size(rest).is_err() {
            return Ok(());
        }
    }
    Err(fault!(BadImage, "it has more than {MAX_JOINED} trees"))
}
