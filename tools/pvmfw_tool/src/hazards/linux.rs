//! What is known of how a guest's Linux was built.

use std::path::Path;

use file_formats::kernel_config::KernelConfig;
use file_formats::linux::{Banner, series};
use files::KERNEL_CONFIG;
use terminal::{Code, Concerns};

/// What the answers about a kernel go by, the preferred first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    File,
    Embedded,
    Strings,
}

impl Source {
    /// Its name in the JSON, and in a sentence.
    pub fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::File => ("kernel-config", "--kernel-config"),
            Self::Embedded => ("embedded", "its embedded configuration"),
            Self::Strings => ("strings", "its strings"),
        }
    }
}

pub struct Linux<'a> {
    kernel: &'a [u8],
    banner: Option<Banner>,
    pub config: Option<KernelConfig>,
    pub source: Source,
}

impl<'a> Linux<'a> {
    /// `None` if nothing says that `kernel` is Linux. `given` is the user's configuration, which is
    /// refused if it is another release's.
    pub fn of(
        kernel: &'a [u8],
        given: Option<(&Path, KernelConfig)>,
        found: &mut Concerns,
    ) -> Option<Self> {
        let banner = Banner::find(kernel);
        let given = given.filter(|(path, config)| {
            let Some(banner) = &banner else { return true };
            let Some(other) = config.other_release_than(banner) else { return true };
            let message = format!(
                "{} cannot be used: it is for Linux {other}, and this kernel is {}; give this \
                 kernel's own, or none",
                KERNEL_CONFIG.describe(path),
                banner.release()
            );
            found.danger(Code::WrongInput, message);
            false
        });
        let given = given.map(|(_, config)| (config, Source::File));
        let embedded = || Some((KernelConfig::embedded(kernel)?, Source::Embedded));
        let (config, source) = given.or_else(embedded).unzip();
        let source = source.unwrap_or(Source::Strings);
        (banner.is_some() || config.is_some()).then_some(Self { kernel, banner, config, source })
    }

    pub fn release(&self) -> Option<&str> {
        self.banner.as_ref().map(Banner::release)
    }

    pub fn series(&self) -> Option<(u32, u32)> {
        series(self.release().or_else(|| self.config.as_ref()?.version())?)
    }

    /// Whether the option is built in. `None` unless there is a configuration that mentions it.
    pub fn option(&self, name: &str) -> Option<bool> {
        self.config.as_ref()?.is_built_in(name)
    }

    /// Whether the kernel has a C string that ends in `text`.
    pub fn has_string(&self, text: &str) -> bool {
        super::contains(self.kernel, format!("{text}\0").as_bytes())
    }
}
