//! `create`: makes the folder of a new device.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bcc_handover::{Algorithm, Handover, Mode, Stage};
use command::values::{self, between, one_of};
use files::{Access, IMAGE, MIB};
use loader_core::board::{Fuses, Lock};
use loader_core::disk::{self, Disk, Drive};
use loader_core::fastboot;
use loader_core::misc::{BootSlot, BootSlots};
use serde_json::Value;
use zeroize::Zeroizing;

use crate::device::{DISK, Device, random};
use crate::release::{RECOVERY, Release, STATES, State, image, samples};

/// The least size in MiB of a slot's partition. It also has room for twice its first image.
fn least_size(name: &str) -> u64 {
    match name {
        "boot" => 96,
        "vendor_boot" | "system" => 64,
        "vendor" | "product" | "init_boot" => 16,
        "bootloader" | "pvmfw" => 4,
        _ if name.starts_with("vbmeta") => 1,
        _ => 8,
    }
}

const MAX_SUPER: u64 = 1 << 40;
/// The partitions that belong to no slot, each with its least size in MiB.
const SHARED: [(&str, u64); 6] = [
    (RECOVERY, 96),
    ("misc", 1),
    ("metadata", 4),
    ("persist", 4),
    ("super", 256),
    ("userdata", 128),
];

#[derive(clap::Args)]
#[command(after_help = "Examples:
  pvmfw-device create phone
  pvmfw-device create second --keys phone/keys --images phone/images --state unlocked")]
pub struct Create {
    /// The folder to make
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Where it is in its life
    #[arg(long, default_value = "locked", value_parser = one_of(STATES))]
    state: State,
    /// A folder of keys, as for `sign` [default: new ones, in DIR/keys]
    #[arg(long, value_name = "DIR")]
    keys: Option<PathBuf>,
    /// A folder of plain images, as for `sign` [default: samples, in DIR/images]
    #[arg(long, value_name = "DIR")]
    images: Option<PathBuf>,
    /// The images are signed already, as for `sign`
    #[arg(long, requires = "images", requires = "keys")]
    signed: bool,
    /// An unpacked arm64 kernel package for the samples [default: Debian's, fetched with apt]
    #[arg(long, value_name = "DIR", conflicts_with = "images")]
    linux: Option<PathBuf>,
    /// The rollback index of every image that is signed here
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = values::number)]
    rollback_index: u64,
    /// The OS load buffer that its firmware asks for [default: none, and so 256]
    #[arg(long, value_name = "MIB", value_parser = between::<1, 4095>)]
    load_buffer: Option<u64>,
    /// The buffer for fastboot's downloads that it asks for [default: none, and so 512]
    #[arg(long, value_name = "MIB", value_parser = between::<1, 4095>)]
    download_buffer: Option<u64>,
    /// Have the firmware reserve those buffers, where the loader would allocate them
    #[arg(long)]
    reserve_buffers: bool,
}

impl Create {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        let root = files::write_folder(&self.folder, |folder| self.fill(folder))?;
        note!("wrote {}: a device with the root key {root}", self.folder.display());
        facts["output"] = self.folder.display().to_string().into();
        facts["root"] = root.into();
        Ok(())
    }

    /// Writes the device's files into `folder`. Returns the ID of its DICE root key.
    fn fill(&self, folder: &Path) -> Result<String> {
        let release = Release {
            keys: self.keys.clone().unwrap_or(folder.join("keys")),
            images: self.images.clone().unwrap_or(folder.join("images")),
            signed: self.signed,
            rollback_index: self.rollback_index,
            state: self.state,
        };
        if self.keys.is_none() {
            samples::keys(&release.keys)?;
        }
        if self.images.is_none() {
            samples::images(&release.images, self.linux.as_deref(), &release.key_path("guest"))?;
        }
        let signed = tempfile::tempdir_in(folder)?;
        let slotted = release.sign_slot(signed.path())?;
        release.sign_recovery(signed.path())?;

        let (secret, (lifecycle, is_unlocked)) = (Zeroizing::new(random()?), self.state);
        let mut fuses = Fuses::new(release.key_hash("root")?, lifecycle, random()?);
        fuses.buffer_sizes =
            [self.load_buffer, self.download_buffer].map(|it| (it.unwrap_or(0) as u32).into());
        fuses.reserves_buffers = self.reserve_buffers;
        let device = Device::create(folder, fuses, &secret)?;
        device.chip.reset()?;
        Lock { is_unlocked, nonce: random()? }.write(&device.chip)?;
        write_disk(&device, signed.path(), &slotted, super_size(&release.images)?)?;

        // The root key depends on the secret alone.
        let any = Handover::create(&secret, Algorithm::Ed25519, &Stage::new("", 0, Mode::Normal))?;
        let root = Handover::verify(&any)?.root_key().clone();
        files::write(&folder.join("root.key"), &root.to_cose(), Access::Public)?;
        Ok(root.id())
    }
}

/// The MiB that a `super_empty.img` among the `images` asks for, or 0.
fn super_size(images: &Path) -> Result<u64> {
    let path = image(images, "super_empty");
    if !path.exists() {
        return Ok(0);
    }
    let size = fastboot::super_size(&IMAGE.read(&path)?).filter(|&it| it <= MAX_SUPER);
    let why = "is no empty table of logical partitions for one disk of up to 1 TiB";
    Ok(size.with_context(|| format!("{} {why}", path.display()))?.div_ceil(MIB))
}

fn write_disk(device: &Device, signed: &Path, slotted: &[String], super_size: u64) -> Result<()> {
    // Each partition's name, its image's, and its MiB.
    let slotted = slotted.iter().map(String::as_str).flat_map(|name| {
        BootSlot::ALL.map(|slot| (format!("{name}{}", slot.suffix()), name, least_size(name)))
    });
    let mut layout = Vec::new();
    for (partition, name, least) in
        slotted.chain(SHARED.map(|(name, least)| (name.into(), name, least)))
    {
        let path = Some(image(signed, name)).filter(|path| path.exists());
        let content = path.map(|path| files::disk::open(&path)).transpose()?;
        let size = content.as_ref().map_or(0, |(_, size)| (2 * size).div_ceil(MIB));
        let size = if partition == "super" { super_size } else { size };
        layout.push((partition, content, size.max(least)));
    }
    let sizes: Vec<_> = layout.iter().map(|(name, _, size)| (name.as_str(), *size)).collect();
    File::create(device.path(DISK))?
        .set_len((2 + sizes.iter().map(|it| it.1).sum::<u64>()) * MIB)?;
    // One more is the disk's own.
    let mut guids = (0..=layout.len()).map(|_| random()).collect::<Result<Vec<_>>>()?.into_iter();
    let mut disk = device.disk(true)?;
    disk::format(&mut disk, &sizes, &mut || guids.next().unwrap_or_default())?;

    let (mut drive, mut buffer) = (Drive::open(&mut disk)?, vec![0; 1 << 18]);
    for (partition, content, _) in &layout {
        let Some((file, size)) = content else { continue };
        for offset in (0..*size).step_by(buffer.len()) {
            let length = (size - offset).min(buffer.len() as u64);
            let piece = &mut buffer[..length as usize];
            file.read_exact_at(piece, offset)?;
            // A hole stays a hole.
            if piece.iter().any(|&byte| byte != 0) {
                drive.write(partition, offset, piece)?;
            }
        }
        drive.place_footer(partition, *size)?;
    }
    BootSlots::edit(&mut drive, |slots| {
        BootSlot::ALL.into_iter().for_each(|slot| slots.mark_successful(slot))
    })?;
    Ok(disk.flush()?)
}
