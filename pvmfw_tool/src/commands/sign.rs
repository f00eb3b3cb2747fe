use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use avb::sign::{Builder, append_footer};
use avb::{Footer, HashAlgorithm};

use crate::files::{self, Access, INITRD, KERNEL};
use crate::values::{self, one_of};

const HASHES: [HashAlgorithm; 2] = [HashAlgorithm::Sha256, HashAlgorithm::Sha512];

/// Files that are mistaken for a kernel, each by its bytes at an offset. None of them could run:
/// the firmware enters a guest at its first byte.
const NOT_KERNELS: [(usize, &[u8], &str); 9] = [
    (0, b"\x1f\x8b\x08", "compressed with gzip; unpack it first"),
    (0, b"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it first"),
    (0, b"\x04\x22\x4d\x18", "compressed with lz4; unpack it first"),
    (0, b"\x02\x21\x4c\x18", "compressed with lz4; unpack it first"),
    (0, b"\xfd7zXZ\0", "compressed with xz; unpack it first"),
    (0, b"MZ\0\0zimg", "a compressed EFI zboot image; use the Image inside it"),
    (0, b"\x7fELF", "an ELF file; convert it with `objcopy -O binary`"),
    (0, b"ANDROID!", "an Android boot image; use the kernel inside it"),
    (0x202, b"HdrS", "an x86 kernel, not an arm64 one"),
];

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  pvmfw-tool sign --key key.pem --kernel Image --initrd initrd.img -o Image.signed"
)]
pub struct Sign {
    /// An RSA private key of 2048, 4096 or 8192 bits
    #[arg(long, value_name = "KEY")]
    key: PathBuf,
    /// The kernel, uncompressed. An earlier signature is replaced
    #[arg(long, value_name = "F")]
    kernel: PathBuf,
    /// The initrd that the kernel must boot with. The file is not changed
    #[arg(long, value_name = "F")]
    initrd: Option<PathBuf>,
    /// Let the host pass any kernel argument. The guest gets other secrets, in debug mode
    #[arg(long, requires = "initrd")]
    debuggable: bool,
    /// The guest's security version
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = values::number)]
    rollback_index: u64,
    /// The guest's name in its certificate
    #[arg(long, value_name = "NAME")]
    name: Option<String>,
    /// An AVB property; may be repeated
    #[arg(long = "prop", value_name = "KEY:VALUE", value_parser = property)]
    properties: Vec<(String, String)>,
    /// Kernel arguments that the host cannot change. They are measured as code
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    cmdline: Option<String>,
    /// The hash of the signature and of the digests
    #[arg(long, default_value = "sha256", value_parser = one_of(HASHES.map(|it| (it.name(), it))))]
    hash: HashAlgorithm,
    /// Bytes to hash before the kernel and the initrd. Without them a digest is the file's own hash
    #[arg(long, value_name = "HEX", value_parser = values::bytes)]
    salt: Option<Box<[u8]>>,
    /// Where to write the signed kernel
    #[arg(short, long, value_name = "F")]
    output: PathBuf,
}

fn property(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once(':').filter(|(key, _)| !key.is_empty());
    pair.map(|(key, value)| (key.into(), value.into())).ok_or("give it as KEY:VALUE")
}

impl Sign {
    pub fn run(&self) -> Result<()> {
        files::keep([self.key.as_path()].into_iter().chain(self.initrd.as_deref()), &self.output)?;
        let key = files::read_signing_key(&self.key)?;
        let mut kernel =
            unsigned(KERNEL.read(&self.kernel)?).with_context(|| KERNEL.describe(&self.kernel))?;
        let initrd = self.initrd.as_deref().map(|path| INITRD.read(path)).transpose()?;
        ensure!(initrd.as_ref().is_none_or(|initrd| !initrd.is_empty()), "the initrd is empty");

        let vbmeta = self.describe(&kernel, initrd.as_deref()).sign(&key)?;
        append_footer(&mut kernel, &vbmeta);
        pvmfw_core::check_guest(&kernel, initrd.as_deref(), key.public_key())
            .context("the firmware would refuse this")?;
        files::write(&self.output, &kernel, Access::Public)?;
        note!(
            "wrote {}: signed by key {}",
            self.output.display(),
            super::fingerprint(key.public_key())?
        );
        Ok(())
    }

    fn describe(&self, kernel: &[u8], initrd: Option<&[u8]>) -> Builder {
        let salt = self.salt.as_deref().unwrap_or_default();
        let mut builder = Builder::new(self.hash);
        builder.rollback_index(self.rollback_index).hash("boot", salt, kernel);
        if let Some(initrd) = initrd {
            builder.hash(
                if self.debuggable { "initrd_debug" } else { "initrd_normal" },
                salt,
                initrd,
            );
        }
        if let Some(name) = &self.name {
            builder.property("com.android.virt.name", name.as_bytes());
        }
        for (key, value) in &self.properties {
            builder.property(key, value.as_bytes());
        }
        if let Some(text) = self.cmdline.as_deref().filter(|text| !text.is_empty()) {
            builder.command_line(text);
        }
        builder
    }
}

/// The kernel without any earlier signature.
fn unsigned(mut kernel: Vec<u8>) -> Result<Vec<u8>> {
    match Footer::parse(&kernel).map(|footer| footer.original_size()) {
        Ok(size) => {
            let size = usize::try_from(size).ok().filter(|&size| size < kernel.len());
            kernel.truncate(size.context("its AVB footer claims more bytes than the file has")?);
            note!("warning: the kernel was signed already; nothing of that signature is kept");
        }
        Err(avb::Error::NoFooter) => {}
        Err(error) => return Err(error).context("its AVB footer is damaged"),
    }
    ensure!(!kernel.is_empty(), "it is empty");
    let has =
        |offset: usize, magic| kernel.get(offset..).is_some_and(|rest| rest.starts_with(magic));
    match NOT_KERNELS.iter().find(|(offset, magic, _)| has(*offset, magic)) {
        Some((_, _, what)) => bail!("it is {what}"),
        None => Ok(kernel),
    }
}
