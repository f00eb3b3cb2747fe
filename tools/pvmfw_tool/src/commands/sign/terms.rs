//! What a signature is to say: the flags, over what `--keep` takes from the earlier signature.

use anyhow::{Context, Result};
use avb::sign::Claims;
use avb::{Descriptor, HashAlgorithm, HashDescriptor};
use file_formats::arm64::{DEFAULT_PAGE_KIB, Header, PAGE_SIZE_PROPERTY};
use pvmfw_core::{Console, MEMORY_PROPERTY};

use super::{Sign, root};

const NAME: &str = "com.android.virt.name";
const SEALING: &str = "pvmfw.sealing";
/// The properties that decide which secrets a guest gets.
pub const IDENTITY: [&str; 3] = [NAME, SEALING, "com.android.virt.cap"];

/// What `--keep` takes from a vbmeta. Without that flag it is empty.
#[derive(Default)]
pub struct Kept<'a> {
    /// The index, and its location.
    pub rollback: (u64, u32),
    hashes: Vec<HashDescriptor<'a>>,
    pub properties: Vec<(&'a str, &'a [u8])>,
    lines: Vec<&'a str>,
    /// What the vbmeta has besides, in words.
    pub unkept: Vec<&'static str>,
}

impl<'a> Kept<'a> {
    pub fn read(vbmeta: Option<&'a [u8]>) -> Result<Self> {
        let vbmeta = vbmeta.context("--keep needs a --kernel that is signed already")?;
        let read = || {
            let claims = Claims::parse(vbmeta)?;
            let mut kept = Self { rollback: claims.rollback(), ..Self::default() };
            kept.unkept.extend((claims.flags() != 0).then_some("the vbmeta's flags"));
            for descriptor in claims.descriptors() {
                match descriptor? {
                    Descriptor::Hash(hash) => kept.hashes.push(hash),
                    Descriptor::Property(it) => {
                        kept.properties.extend(str::from_utf8(it.key).map(|key| (key, it.value)));
                    }
                    // Bit 0 of the flags says that hash trees are disabled.
                    Descriptor::CommandLine(line) if line.applies(claims.flags() & 1 != 0) => {
                        kept.lines.push(line.text);
                    }
                    Descriptor::CommandLine(_) => {}
                    Descriptor::HashTree { .. } => kept.unkept.push("a hash tree descriptor"),
                    _ => kept.unkept.push("a descriptor that is not for a guest"),
                }
            }
            anyhow::Ok(kept)
        };
        read().context("--keep cannot read the old signature")
    }

    pub fn hash(&self, name: &str) -> Option<HashDescriptor<'a>> {
        self.hashes.iter().find(|hash| hash.partition == name.as_bytes()).copied()
    }

    pub fn has_initrd(&self) -> bool {
        self.hash("initrd_normal").or(self.hash("initrd_debug")).is_some()
    }

    /// Whether the guest is debuggable with every initrd that it boots with.
    pub fn is_debuggable(&self) -> bool {
        self.has_initrd() && self.hash("initrd_normal").is_none()
    }

    pub fn command_line(&self) -> CommandLine {
        let console = Console::of(self.lines.first().unwrap_or(&""));
        let rest = self.lines[usize::from(console != Console::Full)..].join(" ");
        let (root, own) = root::split_arguments(&rest);
        CommandLine { console, root: root.into(), own: own.into() }
    }
}

pub struct Terms<'a> {
    pub flags: &'a Sign,
    pub kept: Kept<'a>,
}

/// The parts of a signed command line, each of which a flag can replace.
pub struct CommandLine {
    pub console: Console,
    /// The arguments of an earlier `--rootfs`, unless there is a new one.
    pub root: String,
    pub own: String,
}

impl<'a> Terms<'a> {
    /// The rollback index and its location. A new index is always the guest's own.
    pub fn rollback(&self) -> (u64, u32) {
        self.flags.rollback_index.map_or(self.kept.rollback, |index| (index, 0))
    }

    /// The old kernel digest's algorithm is the one to keep, since the guest is measured by it.
    pub fn hash(&self) -> HashAlgorithm {
        let old = self.kept.hash("boot").map(|it| it.algorithm);
        self.flags.hash.or(old).unwrap_or(HashAlgorithm::Sha256)
    }

    /// The salt for the descriptor of this name. avbtool gives each its own.
    pub fn salt(&self, name: &str) -> &'a [u8] {
        let old = self.kept.hash(name).or(self.kept.hash("boot")).map(|it| it.salt);
        self.flags.salt.as_deref().or(old).unwrap_or_default()
    }

    /// Each property, in order. A flag's takes the place of an old one with the same key, and so
    /// does `memory_mib`, which is what new initrds need, unless the old one asks for more.
    pub fn properties(&self, kernel: &[u8], memory_mib: Option<u64>) -> Vec<(&'a str, Vec<u8>)> {
        let Sign { name, properties, updatable, .. } = self.flags;
        let mut new: Vec<(&str, Vec<u8>)> = (name.iter().map(|name| (NAME, name)))
            .chain(properties.iter().map(|(key, value)| (key.as_str(), value)))
            .map(|(key, value)| (key, value.clone().into()))
            .collect();
        let keys = new.iter().map(|it| it.0).chain(self.kept.properties.iter().map(|it| it.0));
        // The default needs no property, so that a 4 KiB kernel signs to the same bytes as ever.
        if !{ keys }.any(|key| key == PAGE_SIZE_PROPERTY)
            && let Some(kib) = Header::of(kernel).and_then(Header::page_kib)
            && kib != DEFAULT_PAGE_KIB
        {
            note!("the kernel's header asks for pages of {kib} KiB, and the signature says so");
            new.push((PAGE_SIZE_PROPERTY, kib.to_string().into()));
        }
        new.extend(updatable.then(|| (SEALING, "versioned".into())));
        let old = self.kept.properties.iter().find(|it| it.0 == MEMORY_PROPERTY);
        let old = old.and_then(|it| str::from_utf8(it.1).ok()?.parse().ok()).unwrap_or(0);
        new.extend(memory_mib.map(|mib| (MEMORY_PROPERTY, mib.max(old).to_string().into())));
        let is_stale =
            |key| key == MEMORY_PROPERTY && memory_mib.is_none() && self.flags.initrd.is_some();
        let mut all: Vec<_> = (self.kept.properties.iter().filter(|it| !is_stale(it.0)))
            .map(|&(key, value)| match new.iter().position(|it| it.0 == key) {
                Some(index) => new.remove(index),
                None => (key, value.into()),
            })
            .collect();
        all.append(&mut new);
        all
    }

    /// The old descriptors of the command line, if no flag changes any of them.
    pub fn unchanged_lines(&self) -> Option<&[&'a str]> {
        let Sign { keep, cmdline, console, root, .. } = self.flags;
        let has_no_flag = cmdline.is_none() && console.is_none() && root.rootfs.is_none();
        (*keep && has_no_flag).then_some(&self.kept.lines)
    }

    /// What the flags make of the command line. With [`Self::unchanged_lines`] it is empty.
    pub fn command_line(&self) -> CommandLine {
        let Sign { keep, debuggable, console, root, cmdline, .. } = self.flags;
        let none = Kept::default();
        let old = if self.unchanged_lines().is_some() { &none } else { &self.kept }.command_line();
        // A debuggable guest has a full console in any case, and needs no arguments for that.
        let default = if *keep || *debuggable { old.console } else { Console::Log };
        CommandLine {
            console: console.unwrap_or(default),
            root: if root.rootfs.is_some() { String::new() } else { old.root },
            own: cmdline.clone().unwrap_or(old.own),
        }
    }
}
