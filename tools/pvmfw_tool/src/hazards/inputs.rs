//! Whether each file of a VM is of the kind that its flag wants. The firmware cannot say: to it they
//! are only bytes.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result};
use config_header::Config;
use decompress::Format;
use file_formats::unpacked::Survey;
use files::content::{self, Content, Family};
use files::signed::Signed;
use files::{IMAGE, INITRD, KERNEL, Want, key};
use pvmfw_core::Slot;
use terminal::{Code, Concerns};

use super::image::extra_keys;
use super::{INITRD_HEAD, SignedFacts, memory};
use crate::commands::image::contents;
use crate::vmm::VmFlags;

/// What is known of a VM's kernel before it boots.
#[derive(Default)]
pub struct Findings {
    /// Why the firmware will find no footer, unless the file is simply unsigned or cut short.
    pub no_footer: Option<String>,
    /// Why the firmware would start something that cannot run, if it would.
    pub cannot_run: Option<String>,
    /// The MiB of memory that the initrd needs, if Linux would unpack it.
    pub memory_mib: Option<u64>,
    /// Whether the guest is Linux, and its signature does not state that memory.
    pub is_unsized: bool,
}

/// Refuses an image or a disk of the wrong kind. With `takes_containers`, the VMM reads a disk's own
/// format. A file that cannot be read is left to its reader.
///
/// `files` gets the dangers of booting these files now, and `guest` those that they have on any host.
pub fn examine(
    flags: &VmFlags,
    takes_containers: bool,
    files: &mut Concerns,
    guest: &mut Concerns,
) -> Result<Findings> {
    examine_image(&flags.image, guest).with_context(|| IMAGE.describe(&flags.image))?;
    for path in &flags.disks {
        let Some(content) = Content::at(path) else { continue };
        match (content.family, Want::Disk.mismatch(&content)) {
            (Family::DiskContainer | Family::Compressed, _) if takes_containers => {}
            (Family::DiskContainer, Some(why)) => anyhow::bail!("disk {}: {why}", path.display()),
            (_, Some(why)) => {
                files.danger(Code::WrongInput, format!("disk {}: {why}", path.display()))
            }
            (_, None) => {}
        }
    }
    if let Some(path) = &flags.initrd
        && let Some(start) = start_of(path)
    {
        check_initrd(path, &start, guest);
    }
    let findings = examine_kernel(flags, guest).unwrap_or_default();
    findings.cannot_run.iter().for_each(|why| files.danger(Code::CannotRun, why));
    Ok(findings)
}

/// As much of an initrd as tells what it is.
pub fn start_of(initrd: &Path) -> Option<Vec<u8>> {
    let ((file, _), mut start) = (files::disk::open(initrd).ok()?, Vec::new());
    file.take(INITRD_HEAD as u64).read_to_end(&mut start).ok().map(|_| start)
}

fn examine_image(path: &Path, found: &mut Concerns) -> Result<()> {
    let Some(content) = Content::at(path) else { return Ok(()) };
    Want::PackedImage.demand(&content)?;
    let Ok(image) = IMAGE.read_secret(path) else { return Ok(()) };
    let config = contents::split(&image).ok().and_then(|(_, data)| Config::parse(data).ok());
    let keys = Slot::read(&image).map(|slot| slot.key).into_iter();
    keys.chain(config.iter().flat_map(extra_keys)).for_each(|it| key::check_published(it, found));
    Ok(())
}

fn examine_kernel(flags: &VmFlags, found: &mut Concerns) -> Option<Findings> {
    // A pipe can be read only once.
    let content = Content::at(&flags.kernel)?;
    let file = KERNEL.read(&flags.kernel).unwrap_or_default();
    let signed = Signed::find(&file).ok()?;
    let name = KERNEL.describe(&flags.kernel);
    let cannot_run = signed.as_ref().and_then(|it| super::kernel::check(it, found));
    let mut findings = Findings {
        no_footer: no_footer(signed.as_ref(), &content).map(|why| format!("{name}: {why}")),
        cannot_run: cannot_run.map(|why| format!("{name} is signed, but cannot run: {why}")),
        ..Findings::default()
    };
    if let Ok(guest) = SignedFacts::read(&file) {
        findings.memory_mib = guest.memory_mib();
        if findings.memory_mib.is_none() {
            let needed = flags.initrd.as_deref().and_then(|it| needed_mib(&file, it));
            findings.is_unsized = guest.is_linux && needed.is_some();
            findings.memory_mib = needed.and_then(Result::ok);
        }
    }
    Some(findings)
}

/// The memory that `sign` would have stated for this kernel and this initrd, or why it cannot tell.
/// `None` if Linux would not unpack the initrd.
pub fn needed_mib(kernel: &[u8], initrd: &Path) -> Option<Result<u64>> {
    let (size, mut survey) = (INITRD.size(initrd).ok()?, Survey::new(memory::page_size(kernel)));
    INITRD.stream(initrd, &mut |piece| survey.take(piece)).ok()?;
    Some(survey.finish().transpose()?.map(|unpacked| memory::needed_mib(kernel, size, unpacked)))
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

/// Refuses the file at `path`, which begins with `start`, if it is known to be no initrd.
pub fn check_initrd(path: &Path, start: &[u8], found: &mut Concerns) {
    let start = super::initramfs::head(start);
    let inside = Format::of(start).map(|format| format.peek(start, content::HEAD as u64));
    let inside = inside.filter(|it| !it.is_empty());
    let lead = if inside.is_some() { "once unpacked, " } else { "" };
    let content = Content::of(inside.as_deref().unwrap_or(start));
    if let Some(why) = Want::Initrd.mismatch(&content).filter(|_| content.family != Family::Empty) {
        found.danger(Code::WrongInput, format!("{}: {lead}{why}", INITRD.describe(path)));
    }
}
