//! The configuration that a Linux kernel was built with.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use decompress::Format;
use files::content::Content;
use files::{KERNEL_CONFIG, Want, without_bom};
use memchr::memmem;
use terminal::text;

use crate::linux::Banner;

/// What `CONFIG_IKCONFIG` puts before and behind the configuration, which is in gzip.
const EMBEDDED: [&str; 2] = ["IKCFG_ST", "IKCFG_ED"];

#[derive(Default)]
pub struct KernelConfig {
    /// The version of Linux's source. A defconfig or a fragment has none.
    version: Option<String>,
    /// The values, by the options' names without `CONFIG_`. One that "is not set" is `n`.
    options: BTreeMap<String, String>,
}

impl KernelConfig {
    pub fn read(path: &Path) -> Result<Self> {
        let explain = |error| KERNEL_CONFIG.explain(path, Want::KernelConfig, error);
        let file = KERNEL_CONFIG.read(path).map_err(explain)?;
        Self::parse(&file).with_context(|| KERNEL_CONFIG.describe(path))
    }

    /// The configuration inside a bare kernel, if there is one that can be read.
    pub fn embedded(kernel: &[u8]) -> Option<Self> {
        let [before, behind] = EMBEDDED.map(str::as_bytes);
        let mut starts = memmem::find_iter(kernel, before).map(|at| &kernel[at + before.len()..]);
        let rest = starts.find(|rest| Format::of(rest).is_some())?;
        Self::parse(&rest[..memmem::find(rest, behind)?]).ok()
    }

    pub fn parse(file: &[u8]) -> Result<Self> {
        let unpack = |format: Format| format.unpack_within(file, KERNEL_CONFIG.limit());
        let unpacked = Format::of(file).map(unpack).transpose()?;
        let file = unpacked.as_deref().unwrap_or(file);
        let plain = text(&without_bom(file));
        let mut config = Self::default();
        for line in plain.split(['\n', '\r']).map(str::trim) {
            if let Some((architecture, version)) = heading(line) {
                ensure!(architecture == "arm64", "it is for {architecture}, not for arm64");
                config.version = Some(version.into());
            } else if let Some((name, value)) = setting(line) {
                config.options.insert(name.into(), value.into());
            }
        }
        if !config.options.is_empty() && !plain.contains('\0') {
            return Ok(config);
        }
        Want::KernelConfig.demand(&Content::of(file))?;
        bail!(
            "it is no kernel configuration, which is text with lines such as CONFIG_PCI=y; give \
             the kernel's .config, /boot/config-RELEASE or /proc/config.gz"
        )
    }

    /// Whether the option is built in. `None` if the configuration does not mention it.
    pub fn is_built_in(&self, option: &str) -> Option<bool> {
        self.options.get(option).map(|value| value == "y")
    }

    pub fn version(&self) -> Option<&str> {
        self.version.as_deref()
    }

    /// The release that the configuration is for, if it cannot be the one in `banner`.
    pub fn other_release_than(&self, banner: &Banner) -> Option<String> {
        let version = self.version()?;
        let suffix = self.options.get("LOCALVERSION").map_or("", |it| it.trim_matches('"'));
        let fits = banner.may_be_version(version) && banner.release().contains(suffix);
        (!fits).then(|| format!("{version}{suffix}"))
    }
}

/// The architecture and the version in `# Linux/arm64 6.12.0 Kernel Configuration`.
fn heading(line: &str) -> Option<(&str, &str)> {
    line.strip_prefix("# Linux/")?.strip_suffix(" Kernel Configuration")?.split_once(' ')
}

fn setting(line: &str) -> Option<(&str, &str)> {
    match line.strip_prefix("# CONFIG_") {
        Some(rest) => Some((rest.strip_suffix(" is not set")?, "n")),
        None => line.strip_prefix("CONFIG_")?.split_once('='),
    }
}
