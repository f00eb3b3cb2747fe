//! `sign`, which signs a kernel, and with it an initrd, a command line and a root disk.

mod console;
mod initrds;
mod limits;
mod previous;
mod root;
mod terms;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use avb::HashAlgorithm;
use avb::sign::{Builder, append_footer};
use command::values::{self, one_of};
use file_formats::kernel::Kernel;
use files::output::{Output, commit};
use files::signed::Signed;
use files::{Access, key};
use pvmfw_core::{Console, SignedKernel};
use serde_json::Value;
use signer::Helper;
use terminal::{Code, Concerns};

use self::root::Root;
use self::terms::{Kept, Terms};
use super::arguments::root_type;
use crate::hazards::initramfs::{self, RootType};
use crate::hazards::linux::Linux;
use crate::hazards::{self, SignedFacts, memory, strict};

const HASHES: [HashAlgorithm; 2] = [HashAlgorithm::Sha256, HashAlgorithm::Sha512];
const EXAMPLES: &str = "\
Examples:
  pvmfw-tool sign --key key.pem --kernel vmlinuz --initrd initrd.img -o Image.signed
  pvmfw-tool sign --key key.pem --kernel Image --initrd initrd.img --debug-initrd debug.img --console none -o Image.signed
  pvmfw-tool sign --key key.pem --kernel Image --initrd initrd.img --rootfs root.img --out-rootfs root.verity --updatable --name web --rollback-index 2 -o Image.signed
  pvmfw-tool sign --key release.pem --kernel Image.signed --keep -o Image.release
  pvmfw-tool sign --key public.pem --signing-helper ./sign-with-pkcs11 --kernel Image -o Image.signed";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Sign {
    /// A private key: ML-DSA-65, ML-DSA-87, or RSA of 2048, 4096 or 8192 bits
    #[arg(long, value_name = "KEY")]
    key: PathBuf,
    #[command(flatten)]
    helper: Helper,
    /// The kernel: an Image, as it is or in gzip, zstd, lz4, xz, EFI zboot or a boot image. An
    /// earlier signature is replaced
    #[arg(long, value_name = "F")]
    kernel: PathBuf,
    /// Keep the earlier signature's name, rollback index, properties, command line, salts, hash and
    /// initrd digests, but for those that other flags give
    #[arg(long)]
    keep: bool,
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
    /// The guest's security version; raise it when older releases must be shut out [default: 0]
    #[arg(long, value_name = "N", value_parser = values::number)]
    rollback_index: Option<u64>,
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
    /// [default: log]
    #[arg(long, value_parser = one_of(console::CHOICES))]
    console: Option<Console>,
    /// The hash algorithm of the signature and of the digests
    #[arg(long, default_value = "sha256", value_parser = one_of(HASHES.map(|it| (it.name(), it))))]
    #[arg(default_value_if("keep", "true", None))]
    hash: Option<HashAlgorithm>,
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
        if self.updatable {
            limits::check_updatable(self.rollback_index.unwrap_or(0))?;
        }
        let signer = self.helper.signer(&self.key)?;
        let Kernel { bytes: mut kernel, old_vbmeta, compression } = self.read_kernel()?;
        let kept = if self.keep { Kept::read(old_vbmeta.as_deref())? } else { Kept::default() };
        let terms = Terms { flags: self, kept };
        let line = terms.command_line();
        let console = console::arguments(line.console, &line.own)?;
        let mut found = Concerns::default();
        let (mut builder, initrds) = Self::start_vbmeta(&kernel, &terms, &mut found)?;
        let output = Output::open(&self.output, Access::Public)?;

        // The root disk comes after every other input, since hashing it can take minutes.
        let (cmdline, disk) = self.root.prepare(&line.root, &line.own)?;
        let new = console.iter().chain([&cmdline]).map(String::as_str).filter(|it| !it.is_empty());
        for text in terms.unchanged_lines().map_or(new.collect(), Vec::from) {
            builder.command_line(text);
        }
        let vbmeta = signer.sign(&builder)?;
        append_footer(&mut kernel, &vbmeta);
        SignedKernel::verify(&kernel, signer.public_key())
            .context("the firmware would refuse this")?;
        let (guest, (index, location)) = (SignedFacts::read(&kernel)?, terms.rollback());
        limits::check(&kernel, &guest, if location == 0 { index } else { 0 })?;
        // That the kernel can run is known since it was read.
        Signed::find(&kernel)?.and_then(|it| hazards::kernel::check(&it, &mut found));
        let key = key::fingerprint(signer.public_key())?;
        self.check_guest(&kernel, &Kept::read(Some(&vbmeta))?, &initrds, &cmdline, &mut found)?;
        let compare = |old: &[u8]| previous::compare_input(self, old, &vbmeta, &mut found);
        let lost = old_vbmeta.as_deref().map(compare).unwrap_or_default();
        let outputs = self.root.out_rootfs.as_deref().into_iter().chain([&*self.output]);
        let _turn = files::Turn::for_outputs(&outputs.collect::<Vec<_>>())?;
        previous::compare_output(self, &self.output, &vbmeta, &mut found);
        found.raise()?;
        if self.strict {
            strict::demand_none(facts).context("nothing was written")?;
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

    fn read_kernel(&self) -> Result<Kernel> {
        limits::check_file(&self.kernel)?;
        let kernel = Kernel::read(&self.kernel)?;
        if kernel.is_from_boot_image() {
            files::protect_inputs([&*self.kernel], &self.output)?;
        }
        if !kernel.compression.is_empty() {
            note!("unpacked the kernel: {}", kernel.compression.join(", then "));
        }
        Ok(kernel)
    }

    /// Adds the dangers of the signed `kernel`, whose vbmeta says `signed`.
    fn check_guest(
        &self,
        kernel: &[u8],
        signed: &Kept<'_>,
        initrds: &[Vec<u8>],
        cmdline: &str,
        found: &mut Concerns,
    ) -> Result<()> {
        let (guest, linux) = (SignedFacts::read(kernel)?, Linux::of(kernel, None, found));
        if !signed.is_debuggable() {
            let wants_console = self.console == Some(Console::Full);
            guest.check_ways_in(initrds.first().map(Vec::as_slice), wants_console, found);
            memory::check_clearing(&guest, linux.as_ref(), found);
        } else if self.console.is_some_and(|it| it != Console::Full) {
            let message = "--console has no effect, since a debuggable guest always has a full one";
            found.warning(Code::NoEffect, message);
        }
        hazards::secrets::check_built_in_pin(&guest, found);
        if self.root.rootfs.is_some() && !signed.has_initrd() {
            let message = "no --initrd is there to open the root disk; `initramfs` makes one";
            found.danger_if(guest.is_linux, Code::InitramfsMisfit, message);
        }

        let Some(linux) = linux else { return Ok(()) };
        let stated = root_type(cmdline);
        let root = RootType { found: self.root.driver()?, stated: stated.as_deref() };
        for (name, initrd) in ["initramfs", "debug initramfs"].into_iter().zip(initrds) {
            initramfs::check(name, initrd, &linux, &root, found);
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
    /// as much of each initrd as the checks need.
    fn start_vbmeta(
        kernel: &[u8],
        terms: &Terms<'_>,
        found: &mut Concerns,
    ) -> Result<(Builder, Vec<Vec<u8>>)> {
        let (mut builder, (index, location)) = (Builder::new(terms.hash()), terms.rollback());
        builder.rollback_index(index).rollback_location(location);
        builder.hash("boot", terms.salt("boot"), kernel);
        let initrds = initrds::add(&mut builder, kernel, terms, found)?;
        for (key, value) in terms.properties(kernel, initrds.memory_mib) {
            builder.property(key, &value);
        }
        Ok((builder, initrds.heads))
    }
}
