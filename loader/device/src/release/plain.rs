//! Reads a release's plain images, and refuses one that the loader could verify but not boot.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use dtbo_apply::Tree;
use file_formats::{firmware, kernel};
use files::content::{Content, is_padding};
use files::signed::Signed;
use files::{ANY, IMAGE, Want, key};
use loader_core::images::{self, Boot, VendorBoot};
use pvmfw_core::{Slot, SlotError};
use terminal::Concerns;

/// Room for the largest kernel that is tried, with its BSS. Untouched pages cost nothing.
const KERNEL_ROOM: usize = 1 << 30;

/// Two entries of this size fit a vbmeta.
const MAX_ENTRY: usize = 30 << 10;

type Check = fn(&[u8]) -> Result<()>;

/// The content of the partition `name`, without an earlier signature.
pub fn read(name: &str, path: &Path) -> Result<Vec<u8>> {
    let (want, check): (_, Check) = match name {
        "vendor_boot" => (Want::VendorBoot, vendor_boot),
        "dtbo" => (Want::TreeTable, dtbo),
        "init_boot" => (Want::BootImage, |image| Ok(Boot::parse(image).map(drop)?)),
        "dtb" => (Want::Trees, base_tree),
        "pvmfw" => (Want::BootImage, pvmfw),
        _ => (Want::BootImage, boot),
    };
    let mut bytes = ANY.read(path).map_err(|error| ANY.explain(path, want, error))?;
    let mut read = || {
        want.demand(&Content::of(&bytes))?;
        if let Some(signed) = Signed::find(&bytes)? {
            bytes.truncate(signed.content_size()?);
        }
        check(&bytes)
    };
    read().with_context(|| ANY.describe(path))?;
    Ok(bytes)
}

/// A stage of the loader.
pub fn read_stage(path: &Path) -> Result<Vec<u8>> {
    let program = ANY.read(path)?;
    Want::EfiProgram.demand(&Content::of(&program)).with_context(|| ANY.describe(path))?;
    Ok(program)
}

/// A tree or an overlay that goes into a vbmeta, as one of pvmfw's config entries.
pub fn read_entry(path: &Path) -> Result<Vec<u8>> {
    let file = ANY.read(path)?;
    let read = || {
        Want::Tree.demand(&Content::of(&file))?;
        // Any padding goes.
        let blob = Tree::parse(&file)?.to_bytes()?;
        ensure!(blob.len() <= MAX_ENTRY, "it is larger than the limit of {} KiB", MAX_ENTRY >> 10);
        Ok(blob)
    };
    read().with_context(|| ANY.describe(path))
}

fn boot(image: &[u8]) -> Result<()> {
    let (boot, mut room) = (Boot::parse(image)?, vec![0; KERNEL_ROOM]);
    ensure!(!boot.kernel.is_empty(), "it has no kernel; `mkbootimg --kernel` puts one in");
    // The loader's own code says which compressions it can undo.
    let placed = images::place(boot.kernel, &mut room).map_err(anyhow::Error::from);
    let bare = kernel::Kernel::unwrap(boot.kernel.into(), KERNEL_ROOM as u64);
    bare.and(placed).context("its kernel")?;
    base_tree(boot.tree)
}

fn vendor_boot(image: &[u8]) -> Result<()> {
    base_tree(VendorBoot::parse(image)?.tree)
}

fn base_tree(section: &[u8]) -> Result<()> {
    if !section.is_empty() {
        images::all_trees(section).context("its device tree")?;
    }
    Ok(())
}

fn dtbo(image: &[u8]) -> Result<()> {
    Ok(images::overlays(image, 0).map(drop)?)
}

fn pvmfw(image: &[u8]) -> Result<()> {
    const REMEDY: &str = "`pvmfw-tool firmware --partition-image` makes the partition";
    ensure!(
        !Boot::parse(image)?.kernel.is_empty(),
        "it has no kernel, which is where pvmfw.bin belongs, so no slot would boot; {REMEDY}"
    );
    let binary = firmware::unwrap(image)?;
    ensure!(
        (binary.len() as u64) < IMAGE.limit(),
        "its firmware leaves no room for config data in {} bytes; {REMEDY}",
        IMAGE.limit()
    );
    let slot = match Slot::read(binary) {
        Err(SlotError::Missing) => return Ok(()),
        slot => slot?,
    };
    ensure!(!slot.key.is_empty(), "its firmware trusts no key, so no guest would boot; {REMEDY}");
    key::refuse_published(slot.key)?;
    // The firmware looks for its config data right behind its own end, and the loader appends it.
    let size = Slot::binary_size(binary)? as usize;
    let rest = binary.get(size..).context("its firmware is cut short")?;
    ensure!(
        is_padding(rest) && binary.len() <= size.next_multiple_of(4096),
        "its firmware is packed or padded, so it would not find the loader's config data; {REMEDY}"
    );
    let mut found = Concerns::default();
    firmware::check_age(binary, &mut found)?;
    Ok(found.raise()?)
}
