//! `pack`, which appends config data to pvmfw.bin, as a loader would.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use config_header::{Builder, Config, Entry, Version};
use file_formats::tree;
use files::content::{Content, Family};
use files::{Access, IMAGE, Turn, key};
use pvmfw_core::{Slot, SlotError};
use serde_json::Value;
use terminal::Concerns;
use zeroize::Zeroizing;

use super::blobs::Tables;
use super::contents::split;
use super::previous;
use super::settings::{Settings, describe};
use crate::commands::deliver;
use crate::hazards;

#[derive(clap::Args)]
#[command(mut_arg("avb_key", |key| key.required_unless_present_any(["firmware", "android"])))]
#[command(
    after_help = "Examples:\n  pvmfw-tool pack --avb-key key.pem --platform qemu-virt --bcc device.bcc -o pvmfw.img\n  pvmfw-tool pack --avb-key new.pem --retired-key old.pem --min-rollback-index notes:3 --bcc device.bcc -o pvmfw.img\n  pvmfw-tool pack pvmfw.img pvmfw.bin device.bcc"
)]
pub struct Pack {
    /// The arguments of Android's packer, in place of the flags: OUT PVMFW_BIN HANDOVER
    /// [REFERENCE_DT [VM_DTBO [DEBUG_POLICY]]]
    #[arg(value_name = "F", num_args = 3..=6)]
    #[arg(conflicts_with_all = ["output", "firmware", "bcc", "reference_dt", "vm_dtbo", "dtbo"])]
    android: Vec<PathBuf>,
    #[command(flatten)]
    settings: Settings,
    /// The DICE handover, such as one from `bcc new`
    #[arg(long, value_name = "F", required_unless_present = "android")]
    bcc: Option<PathBuf>,
    /// A trusted overlay for the guest's tree, or a debug policy: compiled, or as source
    #[arg(long, value_name = "F")]
    dtbo: Option<PathBuf>,
    /// An overlay with the devices that may be assigned to a guest (config 1.1)
    #[arg(long, value_name = "F")]
    vm_dtbo: Option<PathBuf>,
    /// A tree with the values that the host's properties must have to reach the guest (config 1.2)
    #[arg(long, value_name = "F")]
    reference_dt: Option<PathBuf>,
    #[command(flatten)]
    tables: Tables,
    /// The version of the config data [default: the lowest that holds the blobs]
    #[arg(long, value_name = "X.Y", value_parser = version)]
    config_version: Option<Version>,
    /// Use this pvmfw.bin, or the one in this partition, not the built-in one.
    /// Without --avb-key it keeps its settings
    #[arg(long, value_name = "F")]
    firmware: Option<PathBuf>,
    /// Where to write the image. It holds the handover's secrets
    #[arg(short, long, value_name = "F", required_unless_present = "android")]
    output: Option<PathBuf>,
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
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        let flags = [
            &self.output,
            &self.firmware,
            &self.bcc,
            &self.reference_dt,
            &self.vm_dtbo,
            &self.dtbo,
        ];
        let [output, firmware, bcc, trees @ ..]: [Option<&Path>; 6] =
            std::array::from_fn(|index| {
                self.android.get(index).or(flags[index].as_ref()).map(PathBuf::as_path)
            });
        let (output, bcc) = output.zip(bcc).context("an output and a handover are needed")?;
        let inputs = trees.into_iter().flatten().chain([bcc]).chain(self.settings.files());
        files::protect_inputs(inputs.chain(self.tables.files()), output)?;

        let old = firmware.map(|path| read_image(path, output)).transpose()?;
        let (old_binary, _) = split(old.as_ref().map_or(super::BUILT_IN, |image| image))
            .with_context(|| firmware.map(|path| IMAGE.describe(path)).unwrap_or_default())?;
        let mut binary = old_binary.to_vec();
        self.settings.write_into(&mut binary)?;
        let config = self.config(bcc, trees)?;
        let mut found = Concerns::default();
        let own_key = Slot::read(&binary).map_or(&[][..], |slot| slot.key);
        hazards::secrets::check_config(own_key, &Config::parse(&config)?, &mut found);
        let description = match Slot::read(&binary) {
            Err(SlotError::Missing) => {
                "with a firmware that is not ours, so nothing else is checked".into()
            }
            slot => {
                let slot = slot?;
                pvmfw_core::check_config(&slot, &config, &|warning| {
                    warning!(FirmwareWarning, "{warning}")
                })
                .context("the firmware would refuse this")?;
                let packed = Config::parse(&config)?;
                super::keys::check(&binary, slot.key, Some(&packed))?;
                super::handover::check(packed.handover(), &binary)?;
                key::check_published(slot.key, &mut found);
                file_formats::firmware::check_age(&binary, &mut found)?;
                hazards::image::check_extra_keys(&slot, &packed, &mut found);
                hazards::secrets::check_rkp_policy(&slot, &packed, &mut found);
                describe(&slot, facts)?
            }
        };

        let start = config_header::offset_after(binary.len().try_into()?);
        let size = (start + config.len() as u64).next_multiple_of(linker::PAGE_SIZE);
        let room = linker::IMAGE.end - linker::IMAGE.start;
        ensure!(size <= room, "the image would have {size} bytes, and there is room for {room}");
        if Slot::read(&binary).is_ok() {
            super::handover::check_pages(&Config::parse(&config)?)?;
        }
        let mut image = Zeroizing::new(vec![0; size.try_into()?]);
        image[..binary.len()].copy_from_slice(&binary);
        image[start.try_into()?..][..config.len()].copy_from_slice(&config);

        let _turn = Turn::for_outputs(&[output])?;
        let compare = |(path, old): (_, &Zeroizing<Vec<u8>>)| {
            previous::compare(path, old, &image, &mut found)
        };
        let lost = firmware.zip(old.as_ref()).map(compare).unwrap_or_default();
        previous::compare_output(output, &image, &mut found);
        found.raise()?;
        deliver(output, &image, Access::Secret, &format!("{size} bytes, {description}"), facts)?;
        facts["config_version"] = Config::parse(&config)?.version().to_string().into();
        lost.iter().for_each(|what| note!("the new image lacks what the old one had: {what}"));
        facts["lost"] = lost.into();
        Ok(())
    }

    fn config(
        &self,
        bcc: &Path,
        [reference, vm_dtbo, overlay]: [Option<&Path>; 3],
    ) -> Result<Zeroizing<Vec<u8>>> {
        let handover = crate::commands::bcc::read_handover(bcc)?;
        let mut blobs = self.tables.build()?;
        for (entry, tree) in [
            (Entry::Overlay, overlay.map(tree::read_overlay).transpose()?),
            (Entry::VmDtbo, vm_dtbo.map(tree::read_overlay).transpose()?),
            (Entry::ReferenceTree, reference.map(tree::read_base).transpose()?),
        ] {
            blobs.extend(tree.map(|(_, bytes)| (entry, bytes.into())));
        }
        let builder =
            blobs.iter().fold(Builder::new(&handover), |all, (entry, blob)| all.blob(*entry, blob));
        Ok(Zeroizing::new(
            self.config_version.map_or(builder, |version| builder.version(version)).build()?,
        ))
    }
}

/// Reads the firmware. A packed image may be packed again in place, but a partition may not.
fn read_image(path: &Path, output: &Path) -> Result<Zeroizing<Vec<u8>>> {
    if Content::at(path).is_some_and(|it| it.family == Family::BootImage) {
        files::protect_inputs([path], output)?;
    }
    file_formats::firmware::read(path)
}
