use std::path::PathBuf;

use anyhow::Result;
use serde_json::Value;

use crate::files::modules::Modules;
use crate::files::{Access, initramfs};

const INIT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/mount_root.elf"));

#[derive(clap::Args)]
#[command(after_help = "Examples:
  pvmfw-tool initramfs --modules linux/lib/modules -o initrd.img
  pvmfw-tool initramfs --modules linux/lib/modules --module erofs --module dm-crypt -o initrd.img")]
pub struct Initramfs {
    /// The guest kernel's lib/modules/RELEASE, or its unpacked package
    #[arg(long, value_name = "DIR")]
    modules: PathBuf,
    /// Another module to load, with those that it needs; may be repeated
    #[arg(long = "module", value_name = "NAME")]
    more: Vec<String>,
    /// Where to write it
    #[arg(short, long, value_name = "F")]
    output: PathBuf,
}

impl Initramfs {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        let modules = Modules::for_root(&self.modules, self.more.iter().map(String::as_str))?;
        let names: Vec<_> = modules.chosen.iter().map(|(name, _)| name.clone()).collect();
        let release = modules.release.clone();
        let linux =
            release.as_ref().map(|it| format!(", for Linux {it} alone")).unwrap_or_default();
        let summary = format!("{} modules{linux}", names.len());
        let archive = initramfs::build(Some(INIT), &modules.into_files())?;
        super::deliver(&self.output, &archive, Access::Public, &summary, facts)?;
        facts["release"] = release.into();
        facts["modules"] = names.into();
        Ok(())
    }
}
