//! The bare kernel inside a file. The firmware enters a guest at its first byte, and unpacks
//! nothing.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use decompress::{Format, LIMIT};
use files::content::Content;
use files::signed::Signed;
use files::{KERNEL, Want};

use crate::android::{BOOT_MAGIC, Boot};
use crate::arm64::Header;

/// The most layers of compression, signatures and boot images that are undone. A compressed, signed
/// boot image around a zboot image would be four.
const MAX_LAYERS: usize = 8;
const BOOT_IMAGE: &str = "boot image";

pub struct Kernel {
    pub bytes: Vec<u8>,
    /// The vbmeta of the outermost signature that was taken off.
    pub old_vbmeta: Option<Vec<u8>>,
    /// What was undone, from the outside in.
    pub compression: Vec<&'static str>,
}

impl Kernel {
    pub fn read(path: &Path) -> Result<Self> {
        let file = KERNEL.read(path).map_err(|it| KERNEL.explain(path, Want::BareKernel, it))?;
        Self::unwrap(file, LIMIT).with_context(|| KERNEL.describe(path))
    }

    /// Takes every signature, compression and boot image off `bytes`. No layer may unpack to more
    /// than `limit` bytes.
    pub fn unwrap(bytes: Vec<u8>, limit: u64) -> Result<Self> {
        let mut kernel = Self { bytes, old_vbmeta: None, compression: Vec::new() };
        for _ in 0..=MAX_LAYERS {
            if let Some(signed) = Signed::find(&kernel.bytes)? {
                let size = signed.content_size()?;
                kernel.old_vbmeta.get_or_insert_with(|| signed.footer.vbmeta().to_vec());
                kernel.bytes.truncate(size);
            } else if let Some(format) = Format::of(&kernel.bytes) {
                kernel.bytes = format.unpack_within(&kernel.bytes, limit)?;
                kernel.compression.push(format.name);
            } else if kernel.bytes.starts_with(BOOT_MAGIC) {
                kernel.bytes = out_of_boot_image(&kernel.bytes)?;
                kernel.compression.push(BOOT_IMAGE);
            } else {
                return match (cannot_run(&kernel.bytes), kernel.compression.join(", then ")) {
                    (None, _) => Ok(kernel),
                    (Some(why), layers) if layers.is_empty() => bail!(why),
                    (Some(why), layers) => bail!("once unpacked ({layers}), {why}"),
                };
            }
        }
        bail!("it has more than {MAX_LAYERS} layers of compression and signatures")
    }

    /// Whether the file holds more than this kernel, and so must not be replaced by it.
    pub fn is_from_boot_image(&self) -> bool {
        self.compression.contains(&BOOT_IMAGE)
    }
}

fn out_of_boot_image(image: &[u8]) -> Result<Vec<u8>> {
    let boot = Boot::parse(image).context("it is a boot image that cannot be read")?;
    ensure!(
        !boot.kernel.is_empty(),
        "it is a boot image without a kernel, as init_boot.img is; give boot.img"
    );
    let parts = [
        (boot.ramdisk, "ramdisk (--initrd)"),
        (boot.arguments.as_bytes(), "command line (--cmdline)"),
        (boot.tree, "device tree"),
    ];
    let left: Vec<_> = parts.iter().filter(|it| !it.0.is_empty()).map(|it| it.1).collect();
    if !left.is_empty() {
        refuse!(
            InputLeftOut,
            "only the kernel of the boot image would be used, not its {}; `unpack_bootimg` takes \
             out each part",
            left.join(" or its ")
        )?;
    }
    Ok(boot.kernel.into())
}

/// If it is known that `bytes` cannot run as a guest, says why and what to do about it.
pub fn cannot_run(bytes: &[u8]) -> Option<String> {
    let needed = Header::of(bytes).map(|header| header.least_file_size());
    match needed.filter(|&needed| needed > bytes.len() as u64) {
        Some(needed) => Some(format!(
            "it is cut short: it has {} bytes, and its header needs at least {needed}; copy or \
             build it again",
            bytes.len()
        )),
        None => Want::BareKernel.mismatch(&Content::of(bytes)),
    }
}
