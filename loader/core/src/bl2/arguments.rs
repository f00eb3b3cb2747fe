//! What Linux is told: the images' arguments, and the loader's `androidboot.` keys.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::fmt::Display;

use avb::Descriptor;

use super::load::Images;
use crate::Result;
use crate::avb_ops::Colour;
use crate::disk::Drive;
use crate::early::{Handoff, Target};
use crate::images::{Boot, Selection, VendorBoot};
use crate::vbmeta::Metadata;

/// Linux's limit on arm64. It would silently cut a longer command line.
const MAX_COMMAND_LINE: usize = 2047;
/// Linux's limit for a bootconfig, which is a second list of arguments at the end of the initrd.
const MAX_BOOTCONFIG: usize = 32767;
/// The `androidboot.` keys that only the loader may set, each by the start of its name.
const LOADER_KEYS: [&str; 7] = [
    "verifiedbootstate",
    "slot_suffix",
    "force_normal_boot",
    "veritymode",
    "vbmeta.",
    "dtbo_idx",
    BOARD_KEY,
];
/// The key that is `disk` if the board keeps its state there.
pub const BOARD_KEY: &str = "pvmfw.board";
/// Two keys that the loader sets unless the images do.
const AVB_VERSION: &str = "vbmeta.avb_version";
const VM_DTBO: &str = "hypervisor.vm_dtbo_idx";

/// The command line and the bootconfig, while they are put together.
pub(super) struct Arguments {
    loader_keys: String,
    image_arguments: String,
    bootconfig: Option<String>,
    /// All that the images say, with `-` as `_`, which Linux takes for the same.
    from_images: String,
}

impl Arguments {
    /// Collects the arguments of the boot images and of the vbmeta descriptors. It fails if they
    /// set one of the loader's keys.
    pub fn from_images(
        drive: &Drive<'_>,
        metadata: &Metadata,
        boot: &Boot<'_>,
        vendor: &VendorBoot<'_>,
    ) -> Result<Self> {
        let mut image_arguments = format!("{} {}", vendor.arguments, boot.arguments);
        for each in metadata.descriptors() {
            if let (_, Descriptor::CommandLine(line)) = each?
                && line.applies(metadata.are_hash_trees_disabled())
            {
                image_arguments =
                    format!("{image_arguments} {}", substitute(line.text, drive, metadata)?);
            }
        }
        let bootconfig = vendor.bootconfig.as_ref().map(|text| format!("{}\n", text.trim_end()));
        let all = format!("{image_arguments} {}", bootconfig.as_deref().unwrap_or_default())
            .replace('-', "_");
        for rest in all.split("androidboot.").skip(1).filter(|it| value(it, AVB_VERSION).is_none())
        {
            if let Some(key) = LOADER_KEYS.iter().find(|&key| rest.starts_with(key)) {
                return Err(fault!(
                    BadCommandLine,
                    "the images set androidboot.{key}, which is the loader's"
                ));
            }
        }
        Ok(Self { loader_keys: String::new(), image_arguments, bootconfig, from_images: all })
    }

    /// The value that the images give this key.
    fn image_value(&self, key: &str) -> Option<&str> {
        self.from_images.split("androidboot.").skip(1).find_map(|rest| value(rest, key))
    }

    /// The index of the VM DTBO in the `dtbo` partition, if the images name one.
    pub fn vm_dtbo(&self) -> Result<Option<u64>> {
        let index = self.image_value(VM_DTBO).map(str::parse).transpose();
        index.map_err(|_| fault!(BadCommandLine, "androidboot.{VM_DTBO} is not a number"))
    }

    /// Adds the loader's keys, which tell Linux its slot and what was verified.
    pub fn add_loader_keys(
        &mut self,
        drive: &Drive<'_>,
        handoff: &Handoff,
        colour: Colour,
        metadata: &Metadata,
        images: &Images<'_>,
        Selection { overlays, vm_dtbo }: &Selection,
    ) -> Result {
        let top = &metadata.images()[0];
        let (hash, size, digest) = metadata.digest()?;
        self.set("verifiedbootstate", colour);
        self.set("slot_suffix", handoff.slot.suffix());
        if handoff.target == Target::System {
            self.set("force_normal_boot", 1);
        }
        self.set(
            "veritymode",
            if metadata.are_hash_trees_disabled() { "disabled" } else { "enforcing" },
        );
        self.set(
            "vbmeta.device",
            format_args!("PARTUUID={}", drive.partition(&top.partition)?.guid),
        );
        if self.image_value(AVB_VERSION).is_none() {
            self.set(AVB_VERSION, "1.3");
        }
        self.set(
            "vbmeta.device_state",
            if colour == Colour::Orange { "unlocked" } else { "locked" },
        );
        self.set("vbmeta.hash_alg", hash.name());
        self.set("vbmeta.size", size);
        self.set("vbmeta.digest", hex::encode(digest));
        if let Some(key) = top.claims()?.key() {
            self.set("vbmeta.public_key_digest", hex::encode(key.fingerprint()));
        }
        if !overlays.is_empty() {
            self.set(
                "dtbo_idx",
                overlays.iter().map(|it| it.0.to_string()).collect::<Vec<_>>().join(","),
            );
        }
        if let (Some((index, _)), None) = (vm_dtbo, self.image_value(VM_DTBO)) {
            self.set(VM_DTBO, index);
        }
        // The images' digests are long. Where a bootconfig holds them, they are taken off the
        // command line again.
        let short = self.loader_keys.len();
        for image in images.all() {
            self.set(&format!("vbmeta.{}.hash_alg", image.name), image.hash.name());
            self.set(&format!("vbmeta.{}.digest", image.name), hex::encode(&image.digest));
        }
        if self.bootconfig.is_some() {
            self.loader_keys.replace_range(short.., "bootconfig ");
        }
        Ok(())
    }

    /// Sets a key on the command line and in the bootconfig, since a kernel may be built without
    /// bootconfig.
    pub fn set(&mut self, key: &str, value: impl Display) {
        self.loader_keys += &format!("androidboot.{key}={value} ");
        if let Some(text) = &mut self.bootconfig {
            *text += &format!("androidboot.{key}={value}\n");
        }
    }

    /// The whole command line. The loader's keys come first, where no `--` or open quote in the
    /// images' arguments can hide them.
    pub fn command_line(&self) -> Result<String> {
        let line = format!("{}{}", self.loader_keys, self.image_arguments.trim());
        demand!(
            line.len() <= MAX_COMMAND_LINE,
            BadCommandLine,
            "the command line has {} bytes, of {MAX_COMMAND_LINE} allowed",
            line.len()
        );
        Ok(line)
    }

    /// The bytes that follow the ramdisks in the initrd: the bootconfig and its trailer, or
    /// nothing.
    pub fn bootconfig(&self) -> Result<Vec<u8>> {
        let Some(text) = &self.bootconfig else { return Ok(Vec::new()) };
        demand!(
            text.len() < MAX_BOOTCONFIG,
            BadCommandLine,
            "the bootconfig has more than {MAX_BOOTCONFIG} bytes"
        );
        let numbers = [text.len() as u32, text.bytes().map(u32::from).sum()].map(u32::to_le_bytes);
        Ok([text.as_bytes(), numbers.as_flattened(), b"#BOOTCONFIG\n"].concat())
    }
}

/// The value behind `key` and an equals sign, if `text` starts so. A bootconfig may have spaces
/// and quotes there.
fn value<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    let rest = text.strip_prefix(key)?.trim_start_matches(' ').strip_prefix('=')?;
    rest.trim_start_matches([' ', '"']).split(|c: char| c == '"' || c.is_whitespace()).next()
}

/// Fills in libavb's placeholders.
fn substitute(text: &str, drive: &Drive<'_>, metadata: &Metadata) -> Result<String> {
    let mut text = text.replace("$(ANDROID_VERITY_MODE)", "restart_on_corruption");
    for name in ["system", "boot", "vbmeta"] {
        let placeholder = format!("$(ANDROID_{}_PARTUUID)", name.to_ascii_uppercase());
        if text.contains(&placeholder) {
            let partition = drive.partition(&metadata.partition(name.as_bytes(), true)?)?;
            text = text.replace(&placeholder, &partition.guid.to_string());
        }
    }
    Ok(text)
}
