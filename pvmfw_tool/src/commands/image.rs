//! `firmware` and `pack`, which write pvmfw.bin without and with config data.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use config_header::{Builder, Entry, Version};
use pvmfw_core::{Platform, Slot};
use zeroize::Zeroizing;

use crate::files::{self, Access, HANDOVER, IMAGE, KEY};
use crate::values;

const FIRMWARE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/pvmfw.bin"));

/// The settings that go inside pvmfw.bin.
#[derive(clap::Args)]
struct Settings {
    /// The key that guests must be signed with: public or private, PEM, DER or .avbpubkey
    #[arg(long, value_name = "KEY")]
    avb_key: PathBuf,
    /// The VMM that the image is for
    #[arg(long, default_value = "crosvm", value_parser = values::platform())]
    platform: Platform,
    /// Refuse every guest with a lower rollback index
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = values::number)]
    min_rollback_index: u64,
    /// The one rollback index that the remote key provisioning VM may have
    #[arg(long, value_name = "N", value_parser = values::number)]
    rkp_rollback_index: Option<u64>,
}

impl Settings {
    /// Returns a description of what was written.
    fn write_into(&self, binary: &mut [u8]) -> Result<String> {
        let key = avb::sign::read_public_key(&KEY.read_secret(&self.avb_key)?);
        let key = key.with_context(|| KEY.describe(&self.avb_key))?;
        let mut slot = Slot::new(self.platform, &key);
        slot.min_rollback_index = self.min_rollback_index;
        slot.rkp_rollback_index = self.rkp_rollback_index;
        slot.write(binary)?;
        Ok(format!("for {}, trusting key {}", self.platform, super::fingerprint(&key)?))
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  pvmfw-tool firmware --avb-key key.pem -o pvmfw.bin")]
pub struct Firmware {
    #[command(flatten)]
    settings: Settings,
    /// Where to write pvmfw.bin
    #[arg(short, long, value_name = "F")]
    output: PathBuf,
}

impl Firmware {
    pub fn run(&self) -> Result<()> {
        files::keep([self.settings.avb_key.as_path()], &self.output)?;
        let mut binary = FIRMWARE.to_vec();
        let description = self.settings.write_into(&mut binary)?;
        files::write(&self.output, &binary, Access::Public)?;
        note!("wrote {}: {} bytes, {description}", self.output.display(), binary.len());
        Ok(())
    }
}

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  pvmfw-tool pack --avb-key key.pem --platform qemu-virt --bcc device.bcc -o pvmfw.img"
)]
pub struct Pack {
    #[command(flatten)]
    settings: Settings,
    /// The DICE handover
    #[arg(long, value_name = "F")]
    bcc: PathBuf,
    /// A trusted overlay for the guest's tree, or a debug policy
    #[arg(long, value_name = "F")]
    dtbo: Option<PathBuf>,
    /// The devices that may be assigned (config 1.1)
    #[arg(long, value_name = "F")]
    vm_dtbo: Option<PathBuf>,
    /// The tree that vouches for host properties (config 1.2)
    #[arg(long, value_name = "F")]
    reference_dt: Option<PathBuf>,
    /// The version of the config data [default: the lowest that holds the blobs]
    #[arg(long, value_name = "X.Y", value_parser = version)]
    config_version: Option<Version>,
    /// Use this pvmfw.bin, not the built-in one. Its settings and any config data are replaced
    #[arg(long, value_name = "F")]
    firmware: Option<PathBuf>,
    /// Where to write the image. It holds the handover's secrets
    #[arg(short, long, value_name = "F")]
    output: PathBuf,
}

fn version(text: &str) -> Result<Version, String> {
    let version = text
        .split_once('.')
        .and_then(|(x, y)| Some(Version::new(x.parse().ok()?, y.parse().ok()?)));
    let (first, last) = (Version::V1_0, Version::LATEST);
    version
        .filter(|version| (first..=last).contains(version))
        .ok_or(format!("it must be {first} to {last}"))
}

impl Pack {
    pub fn run(&self) -> Result<()> {
        let trees = [&self.dtbo, &self.vm_dtbo, &self.reference_dt].into_iter().flatten();
        files::keep(
            trees.chain([&self.settings.avb_key, &self.bcc]).map(PathBuf::as_path),
            &self.output,
        )?;
        let mut binary = self.firmware.as_deref().map_or(Ok(FIRMWARE.to_vec()), read_binary)?;
        let description = self.settings.write_into(&mut binary)?;
        let config = self.config()?;
        pvmfw_core::check_config(&Slot::read(&binary)?, &config, &|warning| {
            note!("warning: {warning}")
        })
        .context("the firmware would refuse this")?;

        let start = config_header::offset_after(binary.len().try_into()?);
        let size = (start + config.len() as u64).next_multiple_of(linker::PAGE_SIZE);
        let room = linker::IMAGE.end - linker::IMAGE.start;
        ensure!(size <= room, "the image would have {size} bytes, and there is room for {room}");
        let mut image = Zeroizing::new(vec![0; size.try_into()?]);
        image[..binary.len()].copy_from_slice(&binary);
        image[start.try_into()?..][..config.len()].copy_from_slice(&config);
        files::write(&self.output, &image, Access::Secret)?;
        note!("wrote {}: {size} bytes, {description}", self.output.display());
        Ok(())
    }

    fn config(&self) -> Result<Zeroizing<Vec<u8>>> {
        let handover = HANDOVER.read_secret(&self.bcc)?;
        bcc_handover::Handover::verify(&handover).with_context(|| HANDOVER.describe(&self.bcc))?;
        let trees = [
            (Entry::Overlay, self.dtbo.as_deref().map(files::read_overlay).transpose()?),
            (Entry::VmDtbo, self.vm_dtbo.as_deref().map(files::read_overlay).transpose()?),
            (Entry::ReferenceTree, self.reference_dt.as_deref().map(files::read_tree).transpose()?),
        ];
        let mut builder = Builder::new(&handover);
        for (entry, tree) in &trees {
            builder = builder.blob(*entry, tree.as_ref().map_or(&[], |(_, bytes)| bytes));
        }
        Ok(Zeroizing::new(
            self.config_version.map_or(builder, |version| builder.version(version)).build()?,
        ))
    }
}

/// pvmfw.bin alone, from a file that may be packed.
fn read_binary(path: &Path) -> Result<Vec<u8>> {
    let image = IMAGE.read_secret(path)?;
    let size = Slot::binary_size(&image).with_context(|| IMAGE.describe(path))?;
    let binary = image
        .get(..size.try_into()?)
        .with_context(|| format!("{}: it is cut short", IMAGE.describe(path)))?;
    Ok(binary.to_vec())
}
