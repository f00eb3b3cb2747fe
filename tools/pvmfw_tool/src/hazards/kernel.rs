//! Whether what is signed is a kernel that can run, and is signed as its header asks.

use file_formats::arm64::{DEFAULT_PAGE_KIB, Header, PAGE_SIZE_PROPERTY};
use file_formats::kernel::cannot_run;
use files::key;
use files::signed::Signed;

use super::SignedFacts;

/// How libavb's variables start. It fills them in for a device's own kernel, and pvmfw does not.
const PLACEHOLDERS: [&str; 2] = ["$(ANDROID_", "$(AVB_"];

/// Warns of a signed guest that the firmware would start, to no good end. If it cannot run at all,
/// this returns the reason, for the caller to report.
pub fn warn(signed: &Signed<'_>) -> Option<String> {
    let size = signed.descriptor().filter(|it| it.partition == b"boot")?.image_size;
    let kernel = signed.image.get(..size.try_into().ok()?)?;
    let guest = SignedFacts::read(signed.image).ok()?;
    if let count @ 1.. = signed.stray_bytes(size) {
        warning!(
            "{count} bytes behind the kernel's first {size} are unsigned, and the firmware will \
             clear them; if they belong to the kernel, sign it again"
        );
    }
    key::warn_if_published(guest.key);
    warn_of_placeholders(&guest.command_line);
    let why = cannot_run(kernel);
    match Header::of(kernel) {
        Some(header) => warn_of_pages(header, &guest),
        None if why.is_none() => warning!(
            "the kernel has no arm64 Image header. The firmware enters it at its first byte, and \
             cannot know how much memory it needs; if it is meant to be Linux, it is the wrong file"
        ),
        None => {}
    }
    why
}

fn warn_of_pages(header: Header<'_>, guest: &SignedFacts<'_>) {
    let Some((own, signed)) = header.page_kib().zip(guest.page_kib()) else { return };
    if signed < own {
        warning!(
            "the kernel has pages of {own} KiB, and is signed for {signed} KiB, so its secrets may \
             share a page with a reserved blob; sign it with {PAGE_SIZE_PROPERTY}:{own}, which \
             `sign` adds by itself"
        );
    }
}

fn warn_of_placeholders(command_line: &str) {
    let Some(start) = PLACEHOLDERS.iter().filter_map(|it| command_line.find(it)).min() else {
        return;
    };
    let name = command_line[start..].split_inclusive([')', ' ']).next().unwrap_or_default();
    warning!(
        "the signed command line has {}, a placeholder that only libavb fills in. It reaches Linux \
         unexpanded, and a signed argument overrides the host's, root= too; sign again with the \
         real value in --cmdline, or with --rootfs",
        name.trim_end()
    );
}

impl SignedFacts<'_> {
    /// The page size that the firmware goes by, in KiB. `None` if it would refuse the property.
    pub fn page_kib(&self) -> Option<u64> {
        let parse = |value| str::from_utf8(value).ok()?.parse().ok();
        self.property(PAGE_SIZE_PROPERTY).map_or(Some(DEFAULT_PAGE_KIB), parse)
    }
}
