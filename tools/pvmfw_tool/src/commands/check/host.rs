//! What the host would hand the firmware: a tree, and the places of the files.

use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use dtbo_apply::{Tree, as_u32};
use file_formats::tree;
use files::{INITRD, KERNEL};
use linker::{ADDRESS_LIMIT, RAM_START};
use pvmfw_core::Platform;

use super::tree_place;
use crate::vmm::layout::Layout;
use crate::vmm::{VmFlags, model, obstacles, qemu};

pub struct Host {
    /// The platform that the image is for.
    pub platform: Platform,
    pub tree: Vec<u8>,
    /// Where the tree came from, in words.
    pub origin: String,
    pub tree_address: u64,
    /// Where the kernel's file and the initrd's are loaded.
    pub loaded: [Option<u64>; 2],
    /// The RAM that is really there.
    pub ram: Range<u64>,
    /// Whether this host is `run`, and not one that wrote a tree of its own.
    pub is_run: bool,
    /// Whether no file of the user's had a part in the tree.
    pub is_from_flags: bool,
}

impl Host {
    pub fn new(flags: &VmFlags, platform: Platform, dtb: Option<&Path>) -> Result<Self> {
        dtb.map_or_else(
            || Self::as_run(flags, platform),
            |path| Self::from_file(flags, platform, path),
        )
    }

    fn as_run(flags: &VmFlags, platform: Platform) -> Result<Self> {
        obstacles::lasting(flags, platform)?;
        // The VM that is running now may be the one that this guest is to replace.
        if let Err(error) = obstacles::present(flags) {
            warning!(DiskBusy, "`run` would not start now: {error:#}");
        }
        let layout = Layout::new(flags)?;
        let (own, origin) = if platform == Platform::QemuVirt && qemu::check_installed().is_ok() {
            (qemu::own_tree(flags, &layout, "max", &[])?, "as QEMU writes it".into())
        } else {
            (model::own_tree(platform, flags, &layout)?, format!("a model of {platform}'s"))
        };
        Ok(Self {
            tree: layout.host_tree(flags, own)?,
            origin,
            tree_address: layout.tree,
            loaded: [Some(RAM_START), layout.initrd.map(|(address, _)| address)],
            ram: RAM_START..RAM_START + layout.memory,
            is_run: true,
            is_from_flags: !flags.has_overlays(),
            platform,
        })
    }

    /// A tree that is malformed is passed on as it is, for the firmware to refuse.
    fn from_file(flags: &VmFlags, platform: Platform, path: &Path) -> Result<Self> {
        if flags.cpus != 1 || flags.memory.is_some() {
            warning!(
                NoEffect,
                "--cpus and --memory have no effect, since the tree of --dtb says both"
            );
        }
        let mut bytes = tree::read_blob(path)?;
        if let Ok(tree) = Tree::parse(&bytes)
            && let finished = flags.finish_tree(tree.clone(), Some(path))?
            && Tree::parse(&finished)? != tree
        {
            bytes = finished;
        }
        let tree = Tree::parse(&bytes).unwrap_or_default();
        let claims = claims(&tree);
        let files = [(KERNEL, Some(&flags.kernel)), (INITRD, flags.initrd.as_ref())];
        for ((kind, file), claim) in files.into_iter().zip(&claims) {
            let Some(file) = file else { continue };
            let (size, name) = (kind.size(file)?, kind.describe(file));
            match claim.as_ref().map(|range| range.end.wrapping_sub(range.start)) {
                Some(claimed) if claimed == size => {}
                Some(claimed) => {
                    warning!(MayNotBoot, "{name} has {size} bytes, and the tree says {claimed}")
                }
                None => warning!(MayNotBoot, "{name} has no place in the tree"),
            }
        }
        Ok(Self {
            tree_address: tree_place::as_crosvm(&tree, &claims),
            tree: bytes,
            origin: path.display().to_string(),
            loaded: claims.map(|claim| claim.map(|range| range.start)),
            ram: RAM_START..ADDRESS_LIMIT,
            is_run: false,
            is_from_flags: false,
            platform,
        })
    }
}

/// Where a tree says that the kernel and the initrd are.
pub fn claims(tree: &Tree) -> [Option<Range<u64>>; 2] {
    let pair = |node, names: [&str; 2]| {
        let [first, second] = names.map(|name| {
            let value = tree.root().child(node)?.property(name)?;
            as_u32(value).map(u64::from).or(value.try_into().ok().map(u64::from_be_bytes))
        });
        first.zip(second)
    };
    let kernel = pair("config", ["kernel-address", "kernel-size"]);
    let initrd = pair("chosen", ["linux,initrd-start", "linux,initrd-end"]);
    [kernel.map(|(at, size)| at..at.saturating_add(size)), initrd.map(|(start, end)| start..end)]
}
