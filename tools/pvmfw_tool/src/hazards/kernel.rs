//! Whether what is signed is a kernel that can run, and is signed as its header asks.

use file_formats::arm64::{DEFAULT_PAGE_KIB, Header, PAGE_SIZE_PROPERTY};
use file_formats::kernel::cannot_run;
use files::key;
use files::signed::Signed;
use terminal::{Code, Concerns};

use super::SignedFacts;

/// How libavb's variables start. It fills them in for a device's own kernel, and pvmfw does not.
const PLACEHOLDERS: [&str; 2] = ["$(ANDROID_", "$(AVB_"];

/// Checks a signed guest that the firmware would start, perhaps to no good end. If it cannot run at all,
/// this returns the reason, for the caller to report.
pub fn check(signed: &Signed<'_>, found: &mut Concerns) -> Option<String> {
    let size = signed.descriptor().filter(|it| it.partition == b"boot")?.image_size;
    let kernel = signed.image.get(..size.try_into().ok()?)?;
    let guest = SignedFacts::read(signed.image).ok()?;
    if let count @ 1.. = signed.stray_bytes(size) {
        let message = format!(
            "{count} bytes behind the kernel's first {size} are unsigned, and the firmware will \
             clear them; if they belong to the kernel, sign it again"
        );
        found.warning(Code::UnsignedBytes, message);
    }
    key::check_published(guest.key, found);
    check_placeholders(&guest.command_line, found);
    let why = cannot_run(kernel);
    match Header::of(kernel) {
        Some(header) => check_pages(header, &guest, found),
        None if why.is_none() => found.warning(
            Code::UnusualInput,
            "the kernel has no arm64 Image header. The firmware enters it at its first byte, and \
             cannot know how much memory it needs; if it is meant to be Linux, it is the wrong file"
        ),
        None => {}
    }
    why
}

fn check_pages(header: Header<'_>, guest: &SignedFacts<'_>, found: &mut Concerns) {
    let Some((own, signed)) = header.page_kib().zip(guest.page_kib()) else { return };
    if signed < own {
        let message = format!(
            "the kernel has pages of {own} KiB, and is signed for {signed} KiB, so its secrets may \
             share a page with a reserved blob; sign it with {PAGE_SIZE_PROPERTY}:{own}, which \
             `sign` adds by itself"
        );
        found.danger(Code::SmallPages, message);
    }
}

fn check_placeholders(command_line: &str, found: &mut Concerns) {
    let Some(start) = PLACEHOLDERS.iter().filter_map(|it| command_line.find(it)).min() else {
        return;
    };
    let name = command_line[start..].split_inclusive([')', ' ']).next().unwrap_or_default();
    let message = format!(
        "the signed command line has {}, a placeholder that only libavb fills in. It reaches Linux \
         unexpanded, and a signed argument overrides the host's, root= too; sign again with the \
         real value in --cmdline, or with --rootfs",
        name.trim_end()
    );
    found.danger(Code::Placeholder, message);
}

impl SignedFacts<'_> {
    /// The page size that the firmware goes by, in KiB. `None` if it would refuse the property.
    pub fn page_kib(&self) -> Option<u64> {
        let parse = |value| str::from_utf8(value).ok()?.parse().ok();
        self.property(PAGE_SIZE_PROPERTY).map_or(Some(DEFAULT_PAGE_KIB), parse)
    }
}
