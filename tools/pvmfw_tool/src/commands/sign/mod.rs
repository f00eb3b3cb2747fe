//! `sign`, which signs a kernel, and with it an initrd, a command line and a root disk.

mod console;
mod previous;
mod root;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use avb::sign::{Builder, append_footer};
use avb::{HashAlgorithm, Hasher};
use bcc_handover::MAX_SEALED_VERSION;
use command::values::{self, one_of};
use file_formats::kernel::Kernel;
use files::output::{Output, commit};
use files::{Access, INITRD, key};
use pvmfw_core::{Console, SignedKernel};
use serde_json::Value;
use signer::Helper;

use self::root::Root;
use super::arguments::root_type;
use crate::hazards::initramfs::{self, RootType};
use crate::hazards::linux::Linux;
use crate::hazards::{self, SignedFacts, strict};

const HASHES: [HashAlgorithm; 2] = [HashAlgorithm::Sha256, HashAlgorithm::Sha512];
const EXAMPLES: &str = "\
Examples:
  pvmfw-tool sign --key key.pem --kernel vmlinuz --initrd initrd.img --console log -o Image.signed
  pvmfw-tool sign --key key.pem --kernel Image --initrd initrd.img --debug-initrd debug.img --console none -o Image.signed
  pvmfw-tool sign --key key.pem --kernel Image --initrd initrd.img --rootfs root.img --out-rootfs root.verity --updatable --name web --rollback-index 2 --console log -o Image.signed
  pvmfw-tool sign --key public.pem --signing-helper ./sign-with-pkcs11 --kernel Image -o Image.signed";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Sign {
    /// An RSA private key of 2048, 4096 or 8192 bits
    #[arg(long, value_name = "KEY")]
    key: PathBuf,
    #[command(flatten)]
    helper: Helper,
    /// The kernel: an Image, as it is or in gzip, zstd, lz4, xz or EFI zboot. An earlier signature
    /// is replaced
    #[arg(long, value_name = "F")]
    kernel: PathBuf,
    /// The initrd that the kernel must boot with. The file is not changed
    #[arg(long, value_name = "F")]
    initrd: Option<PathBuf>,
    /// Let the host pass any kernel argument. The guest gets other secrets, in debug mode
    #[arg(long, requires = "initrd")]
    debuggable: bool,
    /// A second initrd. With it the same kernel is debuggable, and with --initrd it is not
    #[arg(long, value_name = "F", requires = "initrd", conflicts_with = "debuggable")]
    debug_initrd: Option<PathBuf>,
    #[command(flatten)]
    root: Root,
    /// Let the guest's secrets survive an update, but not a downgrade. The rollback index is then
    /// at most 1023
    #[arg(long, requires = "name")]
    updatable: bool,
    /// The guest's security version; raise it when older releases must be shut out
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
    /// What the host gets of the console: nothing, the kernel's log, or input as well. With none
    /// and log the host cannot type into the guest. A debuggable guest always has a full console
    #[arg(long, default_value = "full", value_parser = one_of(console::CHOICES))]
    console: Console,
    /// The hash algorithm of the signature and of the digests
    #[arg(long, default_value = "sha256", value_parser = one_of(HASHES.map(|it| (it.name(), it))))]
    hash: HashAlgorithm,
    /// Bytes to hash before the kernel and the initrd. Without them a digest is the file's own hash
    #[arg(long, value_name = "HEX", value_parser = values::bytes)]
    salt: Option<Box<[u8]>>,
    /// Fail, and write nothing, if there is a warning
    #[arg(long)]
    strict: bool,
    /// Where to write the signed kernel
    #[arg(short, long, value_name = "F")]
    output: PathBuf,
}

fn property(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once(':').filter(|(key, _)| !key.is_empty());
    pair.map(|(key, value)| (key.into(), value.into())).ok_or("give it as KEY:VALUE")
}

impl Sign {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        self.check_outputs()?;
        ensure!(
            !self.updatable || self.rollback_index <= MAX_SEALED_VERSION.into(),
            "an updatable guest's rollback index is at most {MAX_SEALED_VERSION}, since its secret \
             is hashed down from that version's; count security releases, not dates or builds"
        );
        let cmdline = self.cmdline.as_deref().unwrap_or_default();
        let console = console::arguments(self.console, cmdline)?;
        let signer = self.helper.signer(&self.key)?;
        let Kernel { bytes: mut kernel, old_vbmeta, compression } = Kernel::read(&self.kernel)?;
        if !compression.is_empty() {
            note!("unpacked the kernel: {}", compression.join(", then "));
        }
        if self.root.rootfs.is_some() && self.initrd.is_none() {
            warning!("no --initrd is there to open the root disk; `initramfs` makes one");
        }
        let (mut builder, initrds) = self.start_vbmeta(&kernel)?;
        let output = Output::open(&self.output, Access::Public)?;

        // The root disk comes after every other input, since hashing it can take minutes.
        let (cmdline, disk) = self.root.prepare(cmdline)?;
        for line in console.iter().chain([&cmdline]).filter(|line| !line.is_empty()) {
            builder.command_line(line);
        }
        let vbmeta = signer.sign(&builder)?;
        append_footer(&mut kernel, &vbmeta);
        SignedKernel::verify(&kernel, signer.public_key())
            .context("the firmware would refuse this")?;
        let key = key::fingerprint(signer.public_key())?;
        self.warn(&SignedFacts::read(&kernel)?, initrds.first().map(Vec::as_slice));
        self.warn_of_misfits(&kernel, &initrds, &cmdline)?;
        let lost = previous::report(old_vbmeta.as_deref(), &vbmeta);
        if self.strict {
            strict::demand_none(terminal::warning_count(), facts).context("nothing was written")?;
        }

        // No output has changed up to here. The kernel and its root disk now change together.
        let (disk, summary) = disk.unzip();
        let kept = commit(disk.into_iter().chain([output.with_bytes(&kernel)?]).collect())?;
        super::announce(&self.output, &kernel, &format!("signed by key {key}"), &kept, facts);
        facts["key"] = key.into();
        facts["unpacked"] = compression.into();
        facts["lost"] = lost.into();
        if let Some(summary) = summary {
            summary.announce(facts);
        }
        Ok(())
    }

    fn warn(&self, guest: &SignedFacts<'_>, initrd_head: Option<&[u8]>) {
        if !self.debuggable {
            guest.warn_of_ways_in(initrd_head);
        } else if self.console != Console::Full {
            warning!("--console has no effect, since a debuggable guest always has a full one");
        }
        hazards::secrets::warn_of_built_in_pin(guest);
    }

    /// Warns of each initrd that does not fit the kernel or the root.
    fn warn_of_misfits(&self, kernel: &[u8], initrds: &[Vec<u8>], cmdline: &str) -> Result<()> {
        let Some(linux) = Linux::of(kernel, None) else { return Ok(()) };
        let stated = root_type(cmdline);
        let root = RootType { found: self.root.driver()?, stated: stated.as_deref() };
        for (name, initrd) in ["initramfs", "debug initramfs"].into_iter().zip(initrds) {
            initramfs::warn(name, initrd, &linux, &root);
        }
        Ok(())
    }

    /// Checks that the signed kernel and the root disk each replace no input but their own.
    fn check_outputs(&self) -> Result<()> {
        let others = |more| {
            let files = [Some(&*self.key), self.helper.program(), more].into_iter().flatten();
            files.chain(self.initrds().map(|(_, path)| path))
        };
        files::protect_inputs(others(self.root.rootfs.as_deref()), &self.output)?;
        let Some(disk) = &self.root.out_rootfs else { return Ok(()) };
        files::protect_inputs(others(Some(&self.kernel)), disk)?;
        files::keep_apart(Some(&self.output), Some(disk))
    }

    /// Each initrd, under the name of its descriptor.
    fn initrds(&self) -> impl Iterator<Item = (&'static str, &Path)> {
        let first = if self.debuggable { "initrd_debug" } else { "initrd_normal" };
        [(first, &self.initrd), ("initrd_debug", &self.debug_initrd)]
            .into_iter()
            .filter_map(|(name, path)| Some((name, path.as_deref()?)))
    }

    /// Returns a vbmeta with all that the signature covers except the command line. Also returns
    /// as much of each initrd as the warnings need.
    fn start_vbmeta(&self, kernel: &[u8]) -> Result<(Builder, Vec<Vec<u8>>)> {
        let salt = self.salt.as_deref().unwrap_or_default();
        let mut builder = Builder::new(self.hash);
        builder.rollback_index(self.rollback_index).hash("boot", salt, kernel);
        let (mut before, mut initrds) = (None, Vec::new());
        for (name, path) in self.initrds() {
            let (mut hasher, mut kept) = (Hasher::new(self.hash, salt), Vec::new());
            let size = INITRD.stream(path, &mut |piece| {
                hasher.update(piece);
                initramfs::keep(&mut kept, piece);
            })?;
            initrds.push(kept);
            ensure!(size > 0, "{}: the initrd is empty", path.display());
            let digest = hasher.finish();
            builder.digest(name, salt, size, &digest);
            ensure!(
                before.replace(digest.clone()) != Some(digest),
                "the two initrds are the same, so the guest would never be debuggable"
            );
        }
        if let Some(name) = &self.name {
            builder.property("com.android.virt.name", name.as_bytes());
        }
        for (key, value) in &self.properties {
            builder.property(key, value.as_bytes());
        }
        if self.updatable {
            builder.property("pvmfw.sealing", b"versioned");
        }
        Ok((builder, initrds))
    }
}
