//! The dangers of a guest or an image that boots, but leaves the host a way in, gets nowhere, or
//! does not do what its owner may think. They are here so that every command gives them in the same
//! words. A danger of Linux's is only a warning for a guest that is not known to be Linux.

pub mod console;
pub mod dma;
pub mod image;
pub mod initramfs;
pub mod inputs;
pub mod kernel;
pub mod linux;
pub mod memory;
pub mod release;
pub mod root;
pub mod secrets;
pub mod strict;

use anyhow::Result;
use avb::sign::Claims;
use avb::{Descriptor, Footer};
use file_formats::linux::Banner;
use memchr::memmem;
use pvmfw_core::{Console, MEMORY_PROPERTY};
use terminal::Concerns;

/// How much of an initrd's start is kept, to tell whether `initramfs` wrote it.
pub const INITRD_HEAD: usize = 256 << 10;

/// What a signed kernel says of itself. The firmware's code has accepted it already.
pub struct SignedFacts<'a> {
    kernel: &'a [u8],
    key: &'a [u8],
    pub is_linux: bool,
    has_command_line: bool,
    command_line: String,
    properties: Vec<(&'a [u8], &'a [u8])>,
}

impl<'a> SignedFacts<'a> {
    pub fn read(kernel: &'a [u8]) -> Result<Self> {
        let claims = Claims::parse(Footer::parse(kernel)?.vbmeta())?;
        let (mut lines, mut properties) = (Vec::new(), Vec::new());
        for descriptor in claims.descriptors() {
            match descriptor? {
                // Bit 0 of the flags says that hash trees are disabled.
                Descriptor::CommandLine(line) if line.applies(claims.flags() & 1 != 0) => {
                    lines.push(line.text);
                }
                Descriptor::Property(it) => properties.push((it.key, it.value)),
                _ => {}
            }
        }
        let key = claims.key().map(|key| key.as_bytes()).unwrap_or_default();
        let (is_linux, has_command_line) = (Banner::find(kernel).is_some(), !lines.is_empty());
        let command_line = lines.join(" ");
        Ok(Self { kernel, key, is_linux, has_command_line, command_line, properties })
    }

    /// Adds each way that the host has into this guest, if it is not debuggable. `initrd` is the
    /// start of the initrd. `wants_console` says that the user has just asked for a full console.
    pub fn check_ways_in(&self, initrd: Option<&[u8]>, wants_console: bool, found: &mut Concerns) {
        console::check(self, initrd.is_some(), wants_console, found);
        if let Some(initrd) = initrd {
            root::check(self, initramfs::head(initrd), found);
        }
    }

    fn console(&self) -> Console {
        Console::of(&self.command_line)
    }

    /// The MiB of memory that the signature asks for.
    fn memory_mib(&self) -> Option<u64> {
        str::from_utf8(self.property(MEMORY_PROPERTY)?).ok()?.parse().ok()
    }

    fn property(&self, key: &str) -> Option<&'a [u8]> {
        self.properties.iter().find(|it| it.0 == key.as_bytes()).map(|it| it.1)
    }

    pub fn name(&self) -> Option<&'a str> {
        str::from_utf8(self.property("com.android.virt.name")?).ok()
    }

    pub fn has_capability(&self, name: &str) -> bool {
        let all = self.property("com.android.virt.cap").unwrap_or_default();
        all.split(|&byte| byte == b'|').any(|it| it == name.as_bytes())
    }

    pub fn is_updatable(&self) -> bool {
        self.property("pvmfw.sealing").is_some()
    }

    /// Whether the signed line gives the kernel an argument that starts with `prefix`.
    pub fn has_argument(&self, prefix: &str) -> bool {
        let arguments = pvmfw_core::kernel_arguments(self.command_line.as_bytes());
        arguments.take_while(|it| *it != b"--").any(|it| it.starts_with(prefix.as_bytes()))
    }
}

fn contains(bytes: &[u8], text: &[u8]) -> bool {
    memmem::find(bytes, text).is_some()
}
