//! `pack`, which appends config data to pvmfw.bin, as a loader would.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use avb::PublicKey;
use config_header::{Builder, Config, Entry, Version};
use file_formats::tree;
use files::content::{Content, Family};
use files::{Access, IMAGE};
use pvmfw_core::{Slot, SlotError};
use serde_json::Value;
use zeroize::Zeroizing;

use super::blobs::Tables;
use super::contents::split;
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
        let (old_binary, old_config) =
            split(old.as_ref().map_or(super::BUILT_IN, |image| image))
                .with_context(|| firmware.map(|path| IMAGE.describe(path)).unwrap_or_default())?;
        let mut binary = old_binary.to_vec();
        self.settings.write_into(&mut binary)?;
        let config = self.config(bcc, trees)?;
        let description = match Slot::read(&binary) {
            Err(SlotError::Missing) => {
                "with a firmware that is not ours, so nothing else is checked".into()
            }
            slot => {
                let slot = slot?;
                pvmfw_core::check_config(&slot, &config, &|warning| warning!("{warning}"))
                    .context("the firmware would refuse this")?;
                let packed = Config::parse(&config)?;
                super::keys::check(&binary, slot.key, Some(&packed))?;
                super::handover::check(packed.handover(), &binary)?;
                hazards::image::warn_of_unmeasured_settings(&slot, &packed);
                hazards::image::warn_of_retired_extra_keys(&slot, &packed);
                hazards::secrets::warn_of_config(&packed);
                hazards::secrets::warn_of_rkp_policy(&slot, &packed);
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
        deliver(output, &image, Access::Secret, &format!("{size} bytes, {description}"), facts)?;
        facts["config_version"] = Config::parse(&config)?.version().to_string().into();

        let lost = [lost_settings(old_binary, &binary), lost_entries(old_config, &config)].concat();
        lost.iter().for_each(|what| warning!("the new image lacks what the old one had: {what}"));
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

/// The old slot's settings that the new one lacks. A key that is now retired is not lost, nor is a
/// name's minimum that was raised.
fn lost_settings(old: &[u8], new: &[u8]) -> Vec<String> {
    let (Ok(old), Ok(new)) = (Slot::read(old), Slot::read(new)) else { return Vec::new() };
    let Ok(key) = PublicKey::parse(old.key) else { return Vec::new() };
    let has_key = old.key == new.key || new.retired_keys.iter().any(|it| it.matches(key));
    let minimum = old.min_rollback_index;
    let single = [
        (!has_key).then(|| format!("key {}", key.id())),
        (old.platform != new.platform).then(|| format!("--platform {}", old.platform)),
        (minimum != 0 && minimum != new.min_rollback_index)
            .then(|| format!("--min-rollback-index {minimum}")),
        (old.rkp_rollback_index.filter(|&index| Some(index) != new.rkp_rollback_index))
            .map(|index| format!("--rkp-rollback-index {index}")),
    ];
    let named = old.named_minimums.iter().filter(|&(name, n)| new.named_minimums.of(name) < n);
    let retired = old.retired_keys.iter().filter(|key| !new.retired_keys.contains(key));
    (single.into_iter().flatten())
        .chain(named.map(|(name, index)| format!("--min-rollback-index {name}:{index}")))
        .chain(retired.map(|key| format!("--retired-key {}", key.id())))
        .collect()
}

/// The old config entries that the new image lacks. A replaced handover counts too, since the
/// guests' secrets depend on it.
fn lost_entries(old: &[u8], new: &[u8]) -> Vec<String> {
    let (Ok(old), Ok(new)) = (Config::parse(old), Config::parse(new)) else { return Vec::new() };
    note!("the firmware was packed already, and is packed afresh");
    let is_lost = |entry: &&Entry| match **entry {
        Entry::Handover => old.handover() != new.handover(),
        entry => old.get(entry).is_some() && new.get(entry).is_none(),
    };
    Entry::ALL.iter().filter(is_lost).map(|entry| format!("its {entry}")).collect()
}
