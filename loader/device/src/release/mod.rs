//! A release: from keys and plain images to the signed image of each partition.

mod plain;
pub mod samples;
mod signed;
pub mod trees;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use avb::sign::{Builder, SigningKey, append_footer};
use avb::{HashAlgorithm, HashTree, PublicKey};
use command::values::{self, one_of};
use files::{ANY, Access, key};
pub use loader_core::bl2::RECOVERY;
use loader_core::bl2::{HASH_TREES, LOADED, OPTIONAL, OVERLAY_PROPERTY, REFERENCE_PROPERTY};
use loader_core::board::Lifecycle;
use loader_core::early::{NEXT_KEY, STAGES, key_property};
use verity::HASH_BLOCK;

use crate::built;

/// The image at each rollback location, where this command signs them.
pub const LOCATIONS: [&str; 10] =
    ["bl1", "bl2", "vbmeta", RECOVERY, "vendor_boot", "boot", "dtbo", "pvmfw", "init_boot", "dtb"];
/// The optional files with pvmfw's config entries, each behind the property that it becomes.
const ENTRIES: [(&str, &str); 2] =
    [(OVERLAY_PROPERTY, "pvmfw_overlay.dtbo"), (REFERENCE_PROPERTY, "pvmfw_reference.dtb")];
/// The key that signs vbmeta for each lifecycle.
const STATE_KEYS: [(&str, Lifecycle); 3] =
    [("avb", Lifecycle::Locked), ("mfg", Lifecycle::Mfg), ("rma", Lifecycle::Rma)];

/// The flags of a command that signs.
#[derive(clap::Args)]
pub struct Release {
    /// A folder of RSA keys: root.pem for BL1, bl2.pem, avb.pem for the other images, and ota.pem
    /// for updates
    #[arg(long, value_name = "DIR")]
    pub keys: PathBuf,
    /// A folder of plain images: boot.img, vendor_boot.img, dtbo.img, pvmfw.img, system.img,
    /// vendor.img, product.img and recovery.img, and perhaps init_boot.img and dtb.img
    #[arg(long, value_name = "DIR")]
    pub images: PathBuf,
    /// The images are signed already, as by avbtool: take vbmeta.img and what it covers as they are,
    /// and sign only the bootloader
    #[arg(long)]
    pub signed: bool,
    /// The rollback index of every image that is signed here
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = values::number)]
    pub rollback_index: u64,
    /// The state of the devices that it is for. mfg.pem and rma.pem sign for theirs
    #[arg(long, default_value = "locked", value_parser = one_of(STATES))]
    pub state: State,
}

/// A lifecycle, and whether the user has unlocked the device.
pub type State = (Lifecycle, bool);
pub const STATES: [(&str, State); 5] = [
    ("dev", (Lifecycle::Dev, false)),
    ("mfg", (Lifecycle::Mfg, false)),
    ("locked", (Lifecycle::Locked, false)),
    ("unlocked", (Lifecycle::Locked, true)),
    ("rma", (Lifecycle::Rma, false)),
];

fn location(name: &str) -> Result<u32> {
    let found = (0..).zip(LOCATIONS).find(|it| it.1 == name);
    found.map(|it| it.0).with_context(|| format!("{name} has no rollback location"))
}

pub fn image(folder: &Path, name: &str) -> PathBuf {
    folder.join(format!("{name}.img"))
}

impl Release {
    pub fn key_path(&self, name: &str) -> PathBuf {
        self.keys.join(format!("{name}.pem"))
    }

    pub fn key_hash(&self, name: &str) -> Result<[u8; 32]> {
        Ok(PublicKey::parse(&key::read_rsa_public(&self.key_path(name))?)?.fingerprint())
    }

    pub fn private(&self, name: &str) -> Result<SigningKey> {
        key::read_rsa_private(&self.key_path(name))
    }

    fn state_key(&self) -> &'static str {
        STATE_KEYS.iter().find(|it| it.1 == self.state.0).map_or("avb", |it| it.0)
    }

    fn builder(&self) -> Builder {
        let mut builder = Builder::new(HashAlgorithm::Sha256);
        builder.rollback_index(self.rollback_index);
        builder
    }

    /// Puts the public key for updates into a vbmeta, if there is an `ota.pem`. Without one the
    /// device takes no update.
    fn add_update_key(&self, builder: &mut Builder) -> Result<()> {
        if self.key_path("ota").exists() {
            builder.property(
                loader_update::KEY_PROPERTY,
                &key::read_rsa_public(&self.key_path("ota"))?,
            );
        }
        Ok(())
    }

    /// Writes the images of a slot into `out`, and returns their names. The last is vbmeta.
    pub fn sign_slot(&self, out: &Path) -> Result<Vec<String>> {
        files::write(&image(out, "bootloader"), &self.bootloader()?, Access::Public)?;
        let covered =
            if self.signed { signed::take_slot(self, out) } else { self.sign_images(out) };
        Ok([vec!["bootloader".into()], covered?, vec!["vbmeta".into()]].concat())
    }

    /// Signs vbmeta and what it covers, and returns the names of the latter.
    fn sign_images(&self, out: &Path) -> Result<Vec<String>> {
        let mut top = self.builder();
        self.add_update_key(top.rollback_location(location("vbmeta")?))?;
        let optional = OPTIONAL.into_iter().filter(|name| image(&self.images, name).exists());
        let loaded: Vec<_> = LOADED.into_iter().chain(optional).collect();
        for &name in &loaded {
            // A partition may have a key of its own.
            let own = if self.key_path(name).exists() { name } else { self.state_key() };
            let key = self.private(own)?;
            let mut builder = self.builder();
            for (property, file) in ENTRIES.map(|(key, file)| (key, self.images.join(file))) {
                if name == "pvmfw" && file.exists() {
                    builder.property(property, &plain::read_entry(&file)?);
                }
            }
            self.sign_image(name, builder, &key, out)?;
            top.chain(name, location(name)?, key.public_key());
        }
        for name in HASH_TREES {
            let path = image(&self.images, name);
            let (file, size, geometry) =
                verity::open(&path).with_context(|| ANY.describe(&path))?;
            let root = files::write_with(&image(out, name), Access::Public, |out| {
                verity::write(&file, size, geometry, out)
            })?;
            let mut tree = HashTree::new(
                name,
                geometry.data_size,
                geometry.data_size + HASH_BLOCK..geometry.size(),
                &root,
            );
            tree.data_block_size = geometry.block_size as u32;
            top.hash_tree(&tree);
        }
        let top = top.sign(&self.private(self.state_key())?)?;
        files::write(&image(out, "vbmeta"), &top, Access::Public)?;
        Ok(loaded.into_iter().chain(HASH_TREES).map(String::from).collect())
    }

    /// Writes recovery into `out`, which has the slot already.
    pub fn sign_recovery(&self, out: &Path) -> Result<()> {
        if self.signed {
            return signed::take_recovery(self, out);
        }
        let mut builder = self.builder();
        self.add_update_key(builder.rollback_location(location(RECOVERY)?))?;
        self.sign_image(RECOVERY, builder, &self.private(self.state_key())?, out)
    }

    /// Refuses a lower rollback index than that of the `old` vbmeta, which is from the file `path`.
    pub fn keep_index(&self, path: &Path, old: Option<&[u8]>) -> Result<()> {
        let old = old.map_or(0, files::signed::rollback_index);
        if old > self.rollback_index {
            refuse!(
                DropsSetting,
                "{} has the rollback index {old}, and the new one would have a lower; give \
                 --rollback-index {old} or more",
                path.display()
            )?;
        }
        Ok(())
    }

    /// Writes the image `name` into `out` with a footer that `key` has signed. An earlier signature
    /// is replaced.
    fn sign_image(
        &self,
        name: &str,
        mut builder: Builder,
        key: &SigningKey,
        out: &Path,
    ) -> Result<()> {
        let path = image(&self.images, name);
        let mut bytes = plain::read(name, &path)?;
        self.keep_index(&path, files::signed::vbmeta_at(&path).as_deref())?;
        let vbmeta = builder.hash(name, &[], &bytes).sign(key)?;
        append_footer(&mut bytes, &vbmeta);
        files::write(&image(out, name), &bytes, Access::Public)
    }

    /// The signed content of the `bootloader` partition. A `bl1.efi` or `bl2.efi` among the images
    /// replaces the built-in one.
    fn bootloader(&self) -> Result<Vec<u8>> {
        let [mut bl1, mut bl2] = [self.builder(), self.builder()];
        bl1.property(NEXT_KEY, &self.key_hash("bl2")?);
        for (name, lifecycle) in STATE_KEYS {
            if name == self.state_key() || self.key_path(name).exists() {
                bl2.property(key_property(lifecycle), &self.key_hash(name)?);
            }
        }
        let mut all = Vec::new();
        let stages = [(bl1, "root", built!("bl1.efi")), (bl2, "bl2", built!("bl2.efi"))];
        for (name, (mut header, key, ours)) in STAGES.into_iter().zip(stages) {
            let path = self.images.join(format!("{name}.efi"));
            let program = if path.exists() { plain::read_stage(&path)? } else { ours.into() };
            all.extend(header.hash(name, &[], &program).sign(&self.private(key)?)?);
            all.extend(program);
        }
        Ok(all)
    }
}
