use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use config_header::{Builder, Entry, Version};
use pvmfw_core::{Slot, SlotError};
use zeroize::Zeroizing;

use super::blobs::Tables;
use super::settings::{Settings, describe};
use crate::files::{self, Access, HANDOVER, IMAGE};

#[derive(clap::Args)]
#[command(mut_arg("avb_key", |key| key.required_unless_present_any(["firmware", "android"])))]
#[command(
    after_help = "Examples:\n  pvmfw-tool pack --avb-key key.pem --platform qemu-virt --bcc device.bcc -o pvmfw.img\n  pvmfw-tool pack pvmfw.img pvmfw.bin device.bcc"
)]
pub struct Pack {
    /// Android's form, in place of the flags: OUT PVMFW_BIN HANDOVER [REFERENCE_DT [VM_DTBO
    /// [DEBUG_POLICY]]]
    #[arg(value_name = "F", num_args = 3..=6)]
    #[arg(conflicts_with_all = ["output", "firmware", "bcc", "reference_dt", "vm_dtbo", "dtbo"])]
    android: Vec<PathBuf>,
    #[command(flatten)]
    settings: Settings,
    /// The DICE handover
    #[arg(long, value_name = "F", required_unless_present = "android")]
    bcc: Option<PathBuf>,
    /// A trusted overlay for the guest's tree, or a debug policy
    #[arg(long, value_name = "F")]
    dtbo: Option<PathBuf>,
    /// The devices that may be assigned (config 1.1)
    #[arg(long, value_name = "F")]
    vm_dtbo: Option<PathBuf>,
    /// The tree that vouches for host properties (config 1.2)
    #[arg(long, value_name = "F")]
    reference_dt: Option<PathBuf>,
    #[command(flatten)]
    tables: Tables,
    /// The version of the config data [default: the lowest that holds the blobs]
    #[arg(long, value_name = "X.Y", value_parser = version)]
    config_version: Option<Version>,
    /// Use this pvmfw.bin, not the built-in one. Without --avb-key it keeps its settings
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
    pub fn run(&self) -> Result<()> {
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
        let inputs =
            trees.into_iter().chain([Some(bcc), self.settings.avb_key.as_deref()]).flatten();
        files::keep(inputs.chain(self.tables.files()), output)?;

        let mut binary = firmware.map_or(Ok(super::BUILT_IN.to_vec()), read_binary)?;
        self.settings.write_into(&mut binary)?;
        let config = self.config(bcc, trees)?;
        let description = match Slot::read(&binary) {
            Err(SlotError::Missing) => {
                "with a firmware that is not ours, so nothing else is checked".into()
            }
            slot => {
                let slot = slot?;
                pvmfw_core::check_config(&slot, &config, &|warning| note!("warning: {warning}"))
                    .context("the firmware would refuse this")?;
                describe(&slot)?
            }
        };

        let start = config_header::offset_after(binary.len().try_into()?);
        let size = (start + config.len() as u64).next_multiple_of(linker::PAGE_SIZE);
        let room = linker::IMAGE.end - linker::IMAGE.start;
        ensure!(size <= room, "the image would have {size} bytes, and there is room for {room}");
        let mut image = Zeroizing::new(vec![0; size.try_into()?]);
        image[..binary.len()].copy_from_slice(&binary);
        image[start.try_into()?..][..config.len()].copy_from_slice(&config);
        files::write(output, &image, Access::Secret)?;
        note!("wrote {}: {size} bytes, {description}", output.display());
        Ok(())
    }

    fn config(
        &self,
        bcc: &Path,
        [reference, vm_dtbo, overlay]: [Option<&Path>; 3],
    ) -> Result<Zeroizing<Vec<u8>>> {
        let handover = HANDOVER.read_secret(bcc)?;
        bcc_handover::Handover::verify(&handover).with_context(|| HANDOVER.describe(bcc))?;
        let mut blobs = self.tables.build()?;
        for (entry, tree) in [
            (Entry::Overlay, overlay.map(files::read_overlay).transpose()?),
            (Entry::VmDtbo, vm_dtbo.map(files::read_overlay).transpose()?),
            (Entry::ReferenceTree, reference.map(files::read_tree).transpose()?),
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

/// pvmfw.bin alone, from a file that may be packed. A firmware without our slot is taken whole.
fn read_binary(path: &Path) -> Result<Vec<u8>> {
    let image = IMAGE.read_secret(path)?;
    let size = match Slot::binary_size(&image) {
        Err(SlotError::Missing) => image.len(),
        size => size.with_context(|| IMAGE.describe(path))?.try_into()?,
    };
    let binary = image.get(..size).filter(|binary| !binary.is_empty());
    ensure!(
        !image.starts_with(b"ANDROID!"),
        "{}: this is a partition image, not pvmfw.bin",
        IMAGE.describe(path)
    );
    Ok(binary.with_context(|| format!("{}: it is cut short", IMAGE.describe(path)))?.to_vec())
}
