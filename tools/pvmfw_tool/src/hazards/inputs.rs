//! Whether each file of a VM is of the kind that its flag wants. The firmware cannot say: to it they
//! are only bytes.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result};
use config_header::{Config, Entry};
use decompress::Format;
use files::content::{self, Content, Family};
use files::signed::Signed;
use files::{IMAGE, INITRD, KERNEL, Want, key};
use pvmfw_core::Slot;

use super::INITRD_HEAD;
use crate::commands::image::contents;
use crate::vmm::VmFlags;

/// What is known of a VM's kernel before it boots.
#[derive(Default)]
pub struct Findings {
    /// Why the firmware will find no footer, unless the file is simply unsigned or cut short.
    pub no_footer: Option<String>,
    /// Whether the firmware would start something that cannot run.
    pub cannot_run: bool,
}

/// Refuses an image or a disk of the wrong kind, and warns of the rest. With `takes_containers`, the
/// VMM reads a disk's own format. A file that cannot be read is left to its reader.
pub fn examine(flags: &VmFlags, takes_containers: bool) -> Result<Findings> {
    examine_image(&flags.image).with_context(|| IMAGE.describe(&flags.image))?;
    for path in &flags.disks {
        let Some(content) = Content::at(path) else { continue };
        match (content.family, Want::Disk.mismatch(&content)) {
            (Family::DiskContainer | Family::Compressed, _) if takes_containers => {}
            (Family::DiskContainer, Some(why)) => anyhow::bail!("disk {}: {why}", path.display()),
            (_, Some(why)) => warning!("disk {}: {why}", path.display()),
            (_, None) => {}
        }
    }
    if let Some(path) = &flags.initrd
        && let Ok((file, _)) = files::disk::open(path)
    {
        let mut start = Vec::new();
        file.take(INITRD_HEAD as u64).read_to_end(&mut start)?;
        warn_of_initrd(path, &start);
    }
    Ok(examine_kernel(&flags.kernel).unwrap_or_default())
}

fn examine_image(path: &Path) -> Result<()> {
    let Some(content) = Content::at(path) else { return Ok(()) };
    Want::PackedImage.demand(&content)?;
    let Ok(image) = IMAGE.read_secret(path) else { return Ok(()) };
    let config = contents::split(&image).ok().and_then(|(_, data)| Config::parse(data).ok());
    let extra = config.and_then(|it| config_header::read_keys(it.get(Entry::Keys)?).ok());
    let keys = Slot::read(&image).map(|slot| slot.key).into_iter();
    keys.chain(extra.into_iter().flatten()).for_each(key::warn_if_published);
    Ok(())
}

fn examine_kernel(path: &Path) -> Option<Findings> {
    // A pipe can be read only once.
    let content = Content::at(path)?;
    let file = KERNEL.read(path).unwrap_or_default();
    let signed = Signed::find(&file).ok()?;
    let name = KERNEL.describe(path);
    let cannot_run = signed.as_ref().and_then(super::kernel::warn);
    if let Some(why) = &cannot_run {
        warning!("{name} is signed, but cannot run: {why}");
    }
    let no_footer = no_footer(signed.as_ref(), &content).map(|why| format!("{name}: {why}"));
    Some(Findings { no_footer, cannot_run: cannot_run.is_some() })
}

/// Why a file that should be a signed guest has no footer at its end, if there is more to say than
/// that it is unsigned or cut short.
pub fn no_footer(signed: Option<&Signed<'_>>, content: &Content) -> Option<String> {
    match signed {
        Some(signed) => signed.misplaced(),
        None if content.family == Family::Kernel => None,
        None => Want::SignedGuest.mismatch(content),
    }
}

/// Warns if the file at `path`, which begins with `start`, is known to be no initrd.
pub fn warn_of_initrd(path: &Path, start: &[u8]) {
    let start = super::initramfs::head(start);
    let inside = Format::of(start).map(|format| format.peek(start, content::HEAD as u64));
    let inside = inside.filter(|it| !it.is_empty());
    let lead = if inside.is_some() { "once unpacked, " } else { "" };
    let content = Content::of(inside.as_deref().unwrap_or(start));
    if let Some(why) = Want::Initrd.mismatch(&content).filter(|_| content.family != Family::Empty) {
        warning!("{}: {lead}{why}", INITRD.describe(path));
    }
}
