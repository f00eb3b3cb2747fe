//! What a bare Linux kernel says of itself.

use memchr::memmem;
use terminal::text;

const BANNER: &[u8] = b"Linux version ";
/// More than a banner has: its release, its builder, its compiler and its date.
const BANNER_LIMIT: usize = 1024;

/// The line that Linux prints first, from its release on.
pub struct Banner(String);

impl Banner {
    /// `None` means that the kernel is no Linux.
    pub fn find(kernel: &[u8]) -> Option<Self> {
        memmem::find_iter(kernel, BANNER).find_map(|at| {
            let rest = &kernel[at + BANNER.len()..];
            let line = rest[..rest.len().min(BANNER_LIMIT)].split(|it| b"\0\n".contains(it)).next();
            line.map(text).filter(|line| series(line).is_some()).map(Self)
        })
    }

    /// The release, as `uname -r` prints it.
    pub fn release(&self) -> &str {
        self.0.split(' ').next().unwrap_or_default()
    }

    /// Whether the kernel may be built from Linux's source of this version. A release may hide
    /// that: Debian's 6.1.176 is `6.1.0-50`, with the real number later in the banner.
    pub fn may_be_version(&self, version: &str) -> bool {
        let is_separator = |c: char| !c.is_ascii_digit() && c != '.';
        let number = version.split(is_separator).next().unwrap_or_default();
        let short = number.strip_suffix(".0").unwrap_or(number);
        series(version) == series(&self.0)
            && self.0.split(is_separator).any(|it| it == number || it == short)
    }
}

/// The first two numbers of a release or a version, if it starts with them.
pub fn series(release: &str) -> Option<(u32, u32)> {
    let (major, rest) = release.split_once('.')?;
    let minor = rest.split(|c: char| !c.is_ascii_digit()).next()?;
    major.parse().ok().zip(minor.parse().ok())
}
