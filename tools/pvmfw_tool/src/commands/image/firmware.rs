//! `firmware`, which writes pvmfw.bin for a bootloader that appends the config data itself.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use avb::HashAlgorithm;
use avb::sign::{Builder, append_footer};
use command::values::{self, between};
use file_formats::android;
use files::content::{Content, Family};
use files::{Access, Turn, signed};
use pvmfw_core::Slot;
use serde_json::Value;
use signer::Helper;
use terminal::{Code, Concerns};

use super::settings::{Settings, describe};
use crate::commands::deliver;

const PAGE_SIZE: usize = 4096;
const FOOTER_SIZE: usize = 64;

#[derive(clap::Args)]
#[command(mut_arg("avb_key", |key| key.required(true)))]
#[command(
    after_help = "Examples:\n  pvmfw-tool firmware --avb-key key.pem -o pvmfw.bin\n  pvmfw-tool firmware --avb-key microdroid_kernel --partition-image --key device.pem -o pvmfw.img"
)]
pub struct Firmware {
    #[command(flatten)]
    settings: Settings,
    /// Write the pvmfw partition, as Android's bootloaders read it: a boot image
    #[arg(long)]
    partition_image: bool,
    /// Give the partition an AVB footer, signed with this key of the device's
    #[arg(long, value_name = "KEY", requires = "partition_image")]
    key: Option<PathBuf>,
    #[command(flatten)]
    helper: Helper,
    /// The rollback index in that footer
    #[arg(long, value_name = "N", value_parser = values::number, requires = "key")]
    rollback_index: Option<u64>,
    /// The partition's size in bytes. A bootloader looks for the footer at its end
    #[arg(long, value_name = "N", value_parser = between::<0, { 1 << 30 }>, requires = "partition_image")]
    partition_size: Option<u64>,
    /// Where to write the firmware or the partition
    #[arg(short, long, value_name = "F")]
    output: PathBuf,
}

impl Firmware {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        let inputs = [self.key.as_deref(), self.helper.program()].into_iter().flatten();
        files::protect_inputs(self.settings.files().chain(inputs), &self.output)?;
        let mut bytes = super::BUILT_IN.to_vec();
        self.settings.write_into(&mut bytes)?;
        let description = describe(&Slot::read(&bytes)?, facts)?;
        let (_turn, mut found) = (Turn::for_outputs(&[&self.output])?, Concerns::default());
        super::previous::compare_output(&self.output, &bytes, &mut found);
        self.compare_footer(&mut found);
        found.raise()?;
        if self.partition_image {
            bytes = self.partition(android::boot(&bytes, &[], "")?)?;
        }
        let summary = format!("{} bytes, {description}", bytes.len());
        deliver(&self.output, &bytes, Access::Public, &summary, facts)
    }

    /// Refuses to replace a signed partition by one without its signature or its index.
    fn compare_footer(&self, found: &mut Concerns) {
        if Content::at(&self.output).is_none_or(|it| it.family != Family::BootImage) {
            return;
        }
        let Some(old) = signed::vbmeta_of_output(&self.output) else { return };
        let lacks = match signed::rollback_index(&old) {
            _ if self.key.is_none() => "a signature (--key)".into(),
            index @ 1.. if self.rollback_index.is_none() => format!("--rollback-index {index}"),
            _ => return,
        };
        let path = self.output.display();
        let message = format!("{path} has {lacks}, which the new one would lack; give that again");
        found.danger(Code::DropsSetting, message);
    }

    fn partition(&self, mut image: Vec<u8>) -> Result<Vec<u8>> {
        if let Some(path) = &self.key {
            let vbmeta = self.vbmeta(&image, path)?;
            append_footer(&mut image, &vbmeta);
        }
        let size = self.partition_size.map_or(Ok(image.len()), usize::try_from)?;
        let fits = size >= image.len() && size.is_multiple_of(PAGE_SIZE);
        ensure!(
            fits,
            "--partition-size must be a multiple of {PAGE_SIZE}, and at least {}",
            image.len()
        );
        let footer =
            image.split_off(image.len() - if self.key.is_some() { FOOTER_SIZE } else { 0 });
        image.resize(size - footer.len(), 0);
        Ok([image, footer].concat())
    }

    fn vbmeta(&self, image: &[u8], key: &Path) -> Result<Vec<u8>> {
        let mut builder = Builder::new(HashAlgorithm::Sha256);
        builder.rollback_index(self.rollback_index.unwrap_or(0)).hash("pvmfw", &[], image);
        self.helper.signer(key)?.sign(&builder)
    }
}
