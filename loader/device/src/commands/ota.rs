//! `ota`: makes and applies over-the-air updates.

use std::fs;
use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use avb::PublicKey;
use command::values::between;
use files::content::Content;
use files::{Access, Scratch, Turn, Want};
use loader_core::disk::Drive;
use loader_update::{Battery, Client, MIN_BATTERY, TIMEOUT};
use serde_json::Value;

use crate::device::Device;
use crate::release::{Release, image, samples};

#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  pvmfw-device ota create --keys phone/keys --images phone/images --rollback-index 1 -o update.bin
  pvmfw-device ota apply phone update.bin
  pvmfw-device boot phone
  pvmfw-device ota mark-successful phone")]
pub enum Ota {
    /// Sign a release, and write it as a full update
    #[command(after_help = "Example:
  pvmfw-device ota create --keys phone/keys --images phone/images -o update.bin")]
    Create {
        #[command(flatten)]
        release: Release,
        /// Where to write it
        #[arg(short, long, value_name = "F")]
        output: PathBuf,
    },
    /// Write an update to the slot that is not in use, and put that slot on trial
    Apply(Apply),
    /// End the trial of the slot that has booted last
    #[command(after_help = "Example:\n  pvmfw-device ota mark-successful phone")]
    MarkSuccessful {
        /// The device
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
    /// Write the client as a static arm64 program, for a device's own system
    #[command(after_help = "Example:\n  pvmfw-device ota client -o root/usr/bin/ota")]
    Client {
        /// Where to write it
        #[arg(short, long, value_name = "F")]
        output: PathBuf,
    },
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  pvmfw-device ota apply phone update.bin
  pvmfw-device ota apply phone http://127.0.0.1:8000/update.bin")]
pub struct Apply {
    /// The device
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Android's zip, or the payload.bin in it: a file, or an http:// URL
    #[arg(value_name = "PACKAGE")]
    package: PathBuf,
    /// The charge of the device's battery [default: it has none]
    #[arg(long, value_name = "PERCENT", value_parser = between::<0, 100>)]
    battery: Option<u64>,
    /// A charger is connected
    #[arg(long)]
    charging: bool,
    /// The least charge without a charger
    #[arg(long, value_name = "PERCENT", default_value_t = MIN_BATTERY.into())]
    #[arg(value_parser = between::<0, 100>)]
    min_battery: u64,
    /// Where a download stays until it is applied [default: DIR/ota]
    #[arg(long, value_name = "DIR")]
    staging: Option<PathBuf>,
    /// The time in which the server must send each 64 KiB
    #[arg(long, value_name = "SECONDS", default_value_t = TIMEOUT.as_secs())]
    #[arg(value_parser = between::<1, 86400>)]
    timeout: u64,
}

impl Ota {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        let output = match self {
            Self::Apply(command) => return command.run(facts),
            Self::MarkSuccessful { folder } => {
                let device = Device::open(folder)?;
                let slot = loader_update::mark_successful(
                    &mut Drive::open(&mut device.disk(true)?)?,
                    None,
                )?;
                facts["slot"] = slot.to_string().into();
                return Ok(report!("slot {slot} is successful")?);
            }
            Self::Create { release, output } => create(release, output).map(|()| output)?,
            Self::Client { output } => {
                files::write_with(output, Access::Public, |mut file| {
                    if file.metadata()?.is_file() {
                        file.set_permissions(fs::Permissions::from_mode(0o755))?;
                    }
                    Ok(file.write_all(samples::SYSTEM)?)
                })?;
                output
            }
        };
        note!("wrote {}", output.display());
        facts["output"] = output.display().to_string().into();
        Ok(())
    }
}

fn create(release: &Release, output: &Path) -> Result<()> {
    let inputs = [&release.keys, &release.images]
        .map(fs::read_dir)
        .into_iter()
        .flatten()
        .flatten()
        .flatten();
    let inputs: Vec<_> = inputs
        .map(|it| it.path())
        .filter(|it| {
            it.extension().is_some_and(|it| {
                ["pem", "img", "efi", "dtb", "dtbo"].iter().any(|known| it == *known)
            })
        })
        .collect();
    files::protect_inputs(inputs.iter().map(PathBuf::as_path), output)?;
    let (key, signed) = (release.private("ota")?, Scratch::new()?);
    let _turn = Turn::for_outputs(&[output])?;
    keep_index(release, output, PublicKey::parse(key.public_key())?)?;
    let names = release.sign_slot(&signed.path)?;
    let mut opened = names
        .iter()
        .map(|name| File::open(image(&signed.path, name)))
        .collect::<Result<Vec<_>, _>>()?;
    let mut images: Vec<_> = names
        .iter()
        .zip(&mut opened)
        .map(|(name, it)| (name.as_str(), it as &mut dyn Read))
        .collect();
    let scratch = tempfile::tempfile_in(&signed.path)?;
    files::write_with(output, Access::Public, |out| {
        loader_update::create(&mut images, &key, &scratch, out)
    })
}

/// Refuses to replace a package of this key's by one with a lower rollback index.
fn keep_index(release: &Release, output: &Path, key: PublicKey<'_>) -> Result<()> {
    let old = files::disk::open(output).ok();
    let old = old.and_then(|(file, _)| loader_update::bootloader_start(file, key));
    release.keep_index(output, old.as_deref())
}

impl Apply {
    fn run(&self, facts: &mut Value) -> Result<()> {
        let device = Device::open(&self.folder)?;
        let client = Client {
            board: &device.chip,
            running: None,
            battery: self
                .battery
                .map(|percent| Battery { percent: percent as u8, is_charging: self.charging }),
            min_battery: self.min_battery as u8,
            staging: &self.staging.clone().unwrap_or(device.path("ota")),
            log: &|line| note!("{line}"),
        };
        let (mut disk, timeout) = (device.disk(true)?, Duration::from_secs(self.timeout));
        let slot = client.apply_with_timeout(&mut Drive::open(&mut disk)?, &self.package, timeout);
        let subject = format!("package {}", self.package.display());
        let slot =
            slot.map_err(|it| Want::Update.explain(&subject, Content::at(&self.package), it))?;
        facts["slot"] = slot.to_string().into();
        Ok(report!("slot {slot} boots next, and has two tries to be marked successful")?)
    }
}
