//! A kernel's modules. They are read as a package ships them, before any `depmod`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use decompress::Format;
use files::content::Content;
use files::{MODULE, Want};
use object::{Architecture, Object, ObjectSection};
use terminal::text;

use crate::linux::series;

/// The most levels of folders, and of modules that need others. A real kernel has under 10.
const MAX_DEPTH: usize = 32;

const NEEDED: [&str; 4] = ["virtio_pci", "virtio_blk", "loop", "dm_verity"];
/// Modules that are added if the kernel has them. The kernel finds a hash by its name, so no
/// module's dependencies would bring one in.
const WANTED: [&str; 4] = ["sha256_generic", "sha2_ce", "crc32c_generic", "ext4"];
/// AES for dm-crypt, by the CPU's own instructions and by its vector unit. Without them Linux looks
/// AES up in tables, which is slow, and shows the key to whoever shares the CPU's caches.
const FOR_DM_CRYPT: [&str; 2] = ["aes_ce_blk", "aes_neon_bs"];

#[derive(Default)]
pub struct Modules {
    files: BTreeMap<String, PathBuf>,
    built_in: BTreeSet<String>,
    /// Each module that was added, unpacked, after those that it needs.
    pub chosen: Vec<(String, Vec<u8>)>,
    /// The release of the kernel that the modules were built for.
    release: Option<String>,
    /// The name of the modules' folder, which is the release unless someone has renamed it.
    folder_name: String,
}

impl Modules {
    /// Chooses the modules that a verified root needs, and `more`.
    pub fn for_root<'a>(folder: &Path, more: impl IntoIterator<Item = &'a str>) -> Result<Self> {
        let choose = || {
            let mut modules = Self::find(folder)?;
            let wanted: Vec<_> = WANTED.into_iter().filter(|name| modules.has(name)).collect();
            wanted
                .into_iter()
                .chain(NEEDED)
                .chain(more)
                .try_for_each(|name| modules.add(name, 0))?;
            if modules.is_there("dm_crypt") {
                FOR_DM_CRYPT.iter().try_for_each(|it| modules.add_if_all_there(&[it]).map(drop))?;
            }
            anyhow::Ok(modules)
        };
        choose().with_context(|| format!("modules {}", folder.display()))
    }

    /// Adds these modules if the kernel has them all, built in or not, and returns whether it does.
    pub fn add_if_all_there(&mut self, names: &[&str]) -> Result<bool> {
        if !names.iter().all(|name| self.has(name) || self.built_in.contains(*name)) {
            return Ok(false);
        }
        names.iter().try_for_each(|name| self.add(name, 0)).map(|()| true)
    }

    /// Chooses only these modules, and those that they need.
    pub fn only(folder: &Path, names: &[&str]) -> Result<Self> {
        let choose = || {
            let mut modules = Self::find(folder)?;
            names.iter().try_for_each(|name| modules.add(name, 0))?;
            anyhow::Ok(modules)
        };
        choose().with_context(|| format!("modules {}", folder.display()))
    }

    /// The kernel's release. If no module was added, it is the folder's name, where that starts
    /// with a version.
    pub fn release(&self) -> Option<&str> {
        self.release.as_deref().or(series(&self.folder_name).map(|_| &*self.folder_name))
    }

    /// The files for an initramfs: each module, and the file `modules`, which has their names in
    /// the order of loading, each with a NUL.
    pub fn into_files(self) -> Vec<(String, Vec<u8>)> {
        let mut files: Vec<_> =
            self.chosen.into_iter().map(|(name, it)| (name + ".ko", it)).collect();
        let order = files.iter().flat_map(|(name, _)| name.bytes().chain([0])).collect();
        files.push(("modules".into(), order));
        files
    }

    /// Lists a kernel's modules. `folder` is `lib/modules/RELEASE`, or a folder above that with no
    /// other kernel's modules.
    fn find(folder: &Path) -> Result<Self> {
        if let Some(content) = Content::at(folder) {
            Want::Modules.demand(&content)?;
        }
        let mut kernels = vec![folder.to_owned()];
        let parents = ["usr/lib/modules", "lib/modules", "modules", "."].map(|it| folder.join(it));
        if !folder.join("modules.builtin").exists() {
            let parent = parents.iter().find(|it| it.is_dir()).map_or(folder, PathBuf::as_path);
            kernels = fs::read_dir(parent)?.map(|it| Ok(it?.path())).collect::<Result<_>>()?;
            kernels.retain(|kernel| kernel.join("modules.builtin").exists());
        }
        let kernel = match &kernels[..] {
            [kernel] => kernel,
            [] => bail!(
                "it has no modules.builtin; give a kernel's lib/modules/RELEASE, and unpack \
                 Debian's linux-base-RELEASE too if there is one"
            ),
            _ => bail!("it has the modules of {} kernels; give the folder of one", kernels.len()),
        };
        let list = text(&MODULE.read(&kernel.join("modules.builtin"))?);
        let built_in = list.lines().filter_map(|line| name_of(line.trim().as_ref())).collect();
        let folder_name =
            fs::canonicalize(kernel)?.file_name().unwrap_or_default().display().to_string();
        let mut modules = Self { built_in, folder_name, ..Self::default() };
        modules.walk(kernel, 0)?;
        Ok(modules)
    }

    /// Records each module under `folder`. Links to folders are not followed: `build` and `source`
    /// lead into the kernel's sources.
    fn walk(&mut self, folder: &Path, depth: usize) -> Result<()> {
        ensure!(depth <= MAX_DEPTH, "its folders are more than {MAX_DEPTH} deep");
        let mut entries = fs::read_dir(folder)?.collect::<Result<Vec<_>, _>>()?;
        // Of two modules with one name the later wins, and so `updates` wins over `kernel`, as with
        // modprobe.
        entries.sort_by_key(fs::DirEntry::file_name);
        for entry in entries {
            if entry.file_type()?.is_dir() {
                self.walk(&entry.path(), depth + 1)?;
            } else if let Some(name) = name_of(&entry.path()) {
                self.files.insert(name, entry.path());
            }
        }
        Ok(())
    }

    fn has(&self, name: &str) -> bool {
        self.files.contains_key(name)
    }

    /// Whether a module is built in, or was added.
    fn is_there(&self, name: &str) -> bool {
        self.built_in.contains(name) || self.chosen.iter().any(|(other, _)| other == name)
    }

    /// Adds a module and all that it needs, unless it is built in.
    fn add(&mut self, name: &str, depth: usize) -> Result<()> {
        let name = name.replace('-', "_");
        if self.is_there(&name) {
            return Ok(());
        }
        ensure!(depth <= MAX_DEPTH, "{name} needs itself, or modules more than {MAX_DEPTH} deep");
        let path = self.files.get(&name);
        let path = path.with_context(|| format!("{name} is neither a module nor built in"))?;
        let (bytes, fields) = read(path).with_context(|| MODULE.describe(path))?;
        let field = |key| fields.split('\0').find_map(|it| it.strip_prefix(key)).unwrap_or("");
        self.release = release_in(&fields);
        // A soft dependency may be an alias, or absent.
        let soft = fields.split('\0').filter_map(|it| it.strip_prefix("softdep=pre:"));
        let soft = soft.flat_map(|it| it.split_whitespace().take_while(|&word| word != "post:"));
        let soft: Vec<_> = soft.filter(|name| self.has(&name.replace('-', "_"))).collect();
        for needed in field("depends=").split_terminator(',').chain(soft) {
            self.add(needed, depth + 1)?;
        }
        self.chosen.push((name, bytes));
        Ok(())
    }
}

fn name_of(path: &Path) -> Option<String> {
    let (name, ending) = path.file_name()?.to_str()?.rsplit_once(".ko")?;
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    (is_plain && ["", ".gz", ".xz", ".zst"].contains(&ending)).then(|| name.replace('-', "_"))
}

/// A module, and its `.modinfo`.
fn read(path: &Path) -> Result<(Vec<u8>, String)> {
    let mut bytes = MODULE.read(path)?;
    if let Some(format) = Format::of(&bytes) {
        bytes = format.unpack(&bytes)?;
    }
    let fields = modinfo(&bytes)?;
    Ok((bytes, fields))
}

/// The release of the kernel that an unpacked module was built for.
pub fn release_of(module: &[u8]) -> Option<String> {
    release_in(&modinfo(module).ok()?)
}

fn release_in(modinfo: &str) -> Option<String> {
    let magic = modinfo.split('\0').find_map(|it| it.strip_prefix("vermagic="))?;
    magic.split_whitespace().next().map(Into::into)
}

fn modinfo(module: &[u8]) -> Result<String> {
    let elf = object::File::parse(module).ok().context("it is not a whole ELF file")?;
    let architecture = elf.architecture();
    ensure!(architecture == Architecture::Aarch64, "it is for {architecture:?}, not for arm64");
    let fields = elf.section_by_name(".modinfo").and_then(|section| section.data().ok());
    Ok(text(fields.context("it has no .modinfo")?))
}
