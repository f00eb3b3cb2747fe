//! `initramfs`, which writes the initramfs that mounts a verified root.

use std::path::PathBuf;

use anyhow::Result;
use file_formats::initramfs;
use file_formats::modules::Modules;
use files::Access;
use serde_json::Value;

use crate::hazards::initramfs::RELEASE_FILE;
use crate::hazards::root::{BY_MIRROR, BY_OPTIONS, FAILS_OPEN, has_panic_on_error};

const INIT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/mount_root.elf"));

#[derive(clap::Args)]
#[command(after_help = "Examples:
  pvmfw-tool initramfs --modules linux/lib/modules -o initrd.img
  pvmfw-tool initramfs --modules linux/lib/modules --module erofs --module dm-crypt -o initrd.img")]
pub struct Initramfs {
    /// The kernel's lib/modules/RELEASE, its unpacked package, or the folder from `./x kernel`
    #[arg(long, value_name = "DIR")]
    modules: PathBuf,
    /// Another module to load, with those that it needs; may be repeated
    #[arg(long = "module", value_name = "NAME")]
    more: Vec<String>,
    /// Where to write the initramfs
    #[arg(short, long, value_name = "F")]
    output: PathBuf,
}

impl Initramfs {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        let mut modules = Modules::for_root(&self.modules, self.more.iter().map(String::as_str))?;
        // ttyprintk is the console of a guest that is signed with `--console log`.
        modules.add_if_all_there(&["ttyprintk"])?;
        let marker = make_read_errors_fatal(&mut modules)?;
        let names: Vec<_> = modules.chosen.iter().map(|(name, _)| name.clone()).collect();
        let release = modules.release().map(String::from);
        let linux =
            release.as_ref().map(|it| format!(", for Linux {it} alone")).unwrap_or_default();
        let summary = format!("{} modules{linux}", names.len());
        // The marker comes first, since `sign` and `check` look only at an initrd's start.
        let mut files = modules.into_files();
        files.extend(release.clone().map(|it| (RELEASE_FILE.into(), it.into())));
        files.insert(0, ("fail-closed".into(), marker.into()));
        let archive = initramfs::build(Some(INIT), &files)?;
        super::deliver(&self.output, &archive, Access::Public, &summary, facts)?;
        facts["release"] = release.into();
        facts["modules"] = names.into();
        Ok(())
    }
}

/// Adds the modules that the init needs to end the VM on a failed read of the root. Returns the
/// content of `/fail-closed`, which tells the init how to do that.
fn make_read_errors_fatal(modules: &mut Modules) -> Result<&'static [u8]> {
    let has_option = modules.release().and_then(has_panic_on_error);
    if has_option == Some(true) {
        return Ok(BY_OPTIONS);
    }
    if modules.add_if_all_there(&["md_mod", "raid1", "dm_zero"])? {
        return Ok(BY_MIRROR);
    }
    let lead = if has_option.is_some() { "this kernel is" } else { "if this kernel is" };
    refuse!(RootFailsOpen, "{lead} older than 6.12, without raid1 or dm-zero: {FAILS_OPEN}")?;
    Ok(BY_OPTIONS)
}
