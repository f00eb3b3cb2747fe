//! Files that hold several device trees: Android's dtbo table, its boot images, and trees that are
//! joined end to end.

use std::borrow::Cow;
use std::path::Path;

use android_images::dtbo::{self, Compression, Overlay};
use android_images::vendor_boot::VendorBoot;
use anyhow::{Context, Result};
use decompress::Format;
use files::content::{Content, Family, is_padding};
use files::{TREE, Want, entry};

use crate::android::Boot;
use crate::tree::MAGIC;

/// The tree in `file` that `argument` names. Of a plain tree, that is all of the file.
pub fn choose(file: Vec<u8>, argument: &Path) -> Result<Vec<u8>> {
    let section = match Content::of(&file).family {
        Family::BootImage => Some(Boot::parse(&file).context("as a boot image")?.tree),
        Family::VendorBoot => Some(VendorBoot::parse(&file).context("as a boot image")?.tree),
        _ => None,
    };
    let section = section.map(|it| Some(it).filter(|it| !it.is_empty()));
    let section = section.map(|it| it.context("it is a boot image without a device tree"));
    let (is_plain, bytes) = (section.is_none(), section.transpose()?.unwrap_or(&file));
    let content = Content::of(bytes);
    if content.family == Family::TreeTable {
        let table = dtbo::overlays(bytes).context("as a dtbo table")?.collect();
        let chosen = entry::choose(argument, table, "entries in its dtbo table")?;
        return unpack(&chosen).map(Cow::into_owned);
    }
    Want::Tree.demand(&content)?;
    let (trees, rest) = joined(bytes);
    if !is_plain || entry::split(argument).1.is_some() {
        return entry::choose(argument, trees, "whole trees").map(Vec::from);
    }
    let name = argument.display();
    match trees.len() {
        0 => {}
        1 if is_padding(rest) => {}
        1 => refuse!(
            InputLeftOut,
            "{} bytes behind the tree would be left out; name the tree alone as {name}:0",
            rest.len()
        )?,
        count => refuse!(
            InputLeftOut,
            "it has {count} trees end to end, and all but the first would be left out; name one, \
             as {name}:0 to {name}:{}",
            count - 1
        )?,
    }
    Ok(file)
}

pub fn is_one_tree(file: &[u8]) -> bool {
    matches!(joined(file), (trees, rest) if trees.len() == 1 && is_padding(rest))
}

/// The whole trees at the start of `bytes`, and what is left behind them. Zeroes may lie between
/// them.
pub fn joined(mut bytes: &[u8]) -> (Vec<&[u8]>, &[u8]) {
    const HEADER_SIZE: usize = 40;
    let mut trees = Vec::new();
    loop {
        let gap =
            if trees.is_empty() { 0 } else { bytes.iter().take_while(|&&it| it == 0).count() };
        let start = &bytes[gap..];
        let size = start.strip_prefix(MAGIC).and_then(<[u8]>::first_chunk);
        let size = size.map(|it| u32::from_be_bytes(*it) as usize).filter(|&it| it >= HEADER_SIZE);
        let Some((tree, rest)) = size.and_then(|size| start.split_at_checked(size)) else {
            return (trees, bytes);
        };
        trees.push(tree);
        bytes = rest;
    }
}

/// The tree in an entry of a dtbo table.
pub fn unpack<'a>(entry: &Overlay<'a>) -> Result<Cow<'a, [u8]>> {
    let packed = entry.packed()?;
    Ok(match entry.compression()? {
        Compression::None => packed.into(),
        Compression::Zlib => decompress::zlib(packed, TREE.limit())?.into(),
        Compression::Gzip | Compression::Lz4 => {
            let format = Format::of(packed).context("its compressed entry is damaged")?;
            format.unpack_within(packed, TREE.limit())?.into()
        }
    })
}
