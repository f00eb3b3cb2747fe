//! What Linux is told: the images' arguments, and the loader's `androidboot.` keys.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::fmt::Display;

use avb::Descriptor;

use super::load::Loaded;
use crate::Result;
use crate::avb_ops::Colour;
use crate::disk::Drive;
use crate::early::{Handoff, Target};
use crate::images::{Boot, VendorBoot};
use crate::vbmeta::Metadata;

/// Linux's limits on arm64. It would cut a longer line without a word.
const MAX_COMMAND_LINE: usize = 2047;
const MAX_BOOTCONFIG: usize = 32767;
/// How the keys start that only the loader may set.
const OWN_KEYS: [&str; 6] =
    ["verifiedbootstate", "slot_suffix", "force_normal_boot", "veritymode", "vbmeta.", "dtbo_idx"];

pub(super) struct Arguments {
    ours: String,
    theirs: String,
    bootconfig: Option<String>,
}

impl Arguments {
    pub fn from_images(
        drive: &Drive<'_>,
        metadata: &Metadata,
        boot: &Boot<'_>,
        vendor: &VendorBoot<'_>,
    ) -> Result<Self> {
        let mut theirs = format!("{} {}", vendor.arguments, boot.arguments);
        for each in metadata.descriptors() {
            if let (_, Descriptor::CommandLine(line)) = each?
                && line.applies(metadata.are_hash_trees_disabled())
            {
                theirs = format!("{theirs} {}", substitute(line.text, drive, metadata)?);
            }
        }
        let bootconfig = vendor.bootconfig.as_ref().map(|text| format!("{}\n", text.trim_end()));
        let all =
            format!("{theirs} {}", bootconfig.as_deref().unwrap_or_default()).replace('-', "_");
        for rest in all.split("androidboot.").skip(1) {
            if let Some(key) = OWN_KEYS.iter().find(|&key| rest.starts_with(key)) {
                return Err(fault!(
                    BadCommandLine,
                    "the images set androidboot.{key}, which is the loader's"
                ));
            }
        }
        Ok(Self { ours: String::new(), theirs, bootconfig })
    }

    pub fn describe(
        &mut self,
        drive: &Drive<'_>,
        handoff: &Handoff,
        colour: Colour,
        metadata: &Metadata,
        loaded: &[Loaded<'_>],
        overlays: &[(u64, Vec<u8>)],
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
        self.set("vbmeta.avb_version", "1.3");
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
        // These are long, so they leave the command line where there is a bootconfig.
        let short = self.ours.len();
        for image in loaded {
            self.set(&format!("vbmeta.{}.hash_alg", image.name), image.hash.name());
            self.set(&format!("vbmeta.{}.digest", image.name), hex::encode(&image.digest));
        }
        if self.bootconfig.is_some() {
            self.ours.replace_range(short.., "bootconfig ");
        }
        Ok(())
    }

    /// In both places, since a kernel may be built without bootconfig.
    fn set(&mut self, key: &str, value: impl Display) {
        self.ours += &format!("androidboot.{key}={value} ");
        if let Some(text) = &mut self.bootconfig {
            *text += &format!("androidboot.{key}={value}\n");
        }
    }

    /// Ours come first, where no `--` or open quote of theirs can reach them.
    pub fn command_line(&self) -> Result<String> {
        let line = format!("{}{}", self.ours, self.theirs.trim());
        demand!(
            line.len() <= MAX_COMMAND_LINE,
            BadCommandLine,
            "the command line has {} bytes, of {MAX_COMMAND_LINE} allowed",
            line.len()
        );
        Ok(line)
    }

    /// What follows the ramdisks: the text and its trailer, or nothing.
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
