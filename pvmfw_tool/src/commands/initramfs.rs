use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::files::modules::Modules;
use crate::files::{Access, initramfs};

const INIT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/mount_root.elf"));
const NEEDED: [&str; 3] = ["virtio_pci", "virtio_blk", "dm_verity"];
/// Taken where they are modules. The kernel finds a hash by its name, so nothing depends on one.
const WANTED: [&str; 4] = ["sha256_generic", "sha2_ce", "crc32c_generic", "ext4"];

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
        let modules = self.choose();
        let Modules { chosen, release, .. } =
            modules.with_context(|| format!("modules {}", self.modules.display()))?;
        let (names, contents): (Vec<_>, Vec<_>) = chosen.into_iter().unzip();
        let paths: Vec<_> = names.iter().map(|name| format!("{name}.ko")).collect();
        // What init loads, in order. Each name ends in a NUL.
        let order = paths.iter().flat_map(|path| path.bytes().chain([0])).collect();
        let files: Vec<_> =
            paths.into_iter().zip(contents).chain([("modules".into(), order)]).collect();

        let linux =
            release.as_ref().map(|it| format!(", for Linux {it} alone")).unwrap_or_default();
        let summary = format!("{} modules{linux}", names.len());
        let archive = initramfs::build(INIT, &files)?;
        super::deliver(&self.output, &archive, Access::Public, &summary, facts)?;
        facts["release"] = release.into();
        facts["modules"] = names.into();
        Ok(())
    }

    fn choose(&self) -> Result<Modules> {
        let mut modules = Modules::find(&self.modules)?;
        let wanted: Vec<_> = WANTED.into_iter().filter(|name| modules.has(name)).collect();
        for name in wanted.into_iter().chain(NEEDED).chain(self.more.iter().map(String::as_str)) {
            modules.add(name)?;
        }
        Ok(modules)
    }
}
