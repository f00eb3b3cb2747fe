//! What each flag wants, and what to say of a file that holds something else.

use std::fmt;

use anyhow::{Result, bail};

use crate::content::Content;
use crate::content::Family::{self, *};

/// What a flag takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Want {
    /// A kernel without any wrapping, as the firmware enters it.
    BareKernel,
    SignedGuest,
    Initrd,
    PrivateKey,
    PublicKey,
    Handover,
    Chain,
    /// A root key or a chain.
    Anchor,
    Signature,
    Policy,
    /// A request in PKCS#10.
    GuestRequest,
    Certificate,
    Tree,
    Firmware,
    PackedImage,
    Root,
    Disk,
    KernelConfig,
    Modules,
    BootImage,
    VendorBoot,
    TreeTable,
    /// One tree, trees end to end, or a table of them.
    Trees,
    EfiProgram,
    Uefi,
    Update,
}

impl Want {
    /// Its name, the families that it may be of, and where to get one.
    #[rustfmt::skip]
    fn row(self) -> (&'static str, &'static [Family], &'static str) {
        match self {
            Self::BareKernel => ("an arm64 kernel", &[Kernel, SignedKernel, Signed], "give a build's arch/arm64/boot/Image, or a vmlinuz for arm64"),
            Self::SignedGuest => ("a signed guest", &[SignedKernel, Signed], "`pvmfw-tool sign` makes one of an arm64 kernel"),
            // A guest that is not Linux may take any bytes, and Linux takes a file system too.
            Self::Initrd => ("an initrd", &[Cpio, Compressed, FileSystem, Signed, Text, Blank], "`pvmfw-tool initramfs` or `cpio -o -H newc` makes one"),
            Self::PrivateKey => ("an RSA key or an ML-DSA key", &[Key], "`pvmfw-tool keygen` makes one"),
            Self::PublicKey => ("an RSA key or an ML-DSA key", &[Key, SignedKernel, Signed], "give the key itself, or a guest that it signed"),
            Self::Handover => ("a DICE handover", &[Handover], "give the bootloader's, or make one with `pvmfw-tool bcc new`"),
            Self::Chain => ("a DICE handover or chain", &[Handover, Chain, Request], "`pvmfw-guest chain` and `pvmfw-tool bcc export` write a chain"),
            Self::Anchor => ("a DICE root key or chain", &[Handover, Chain, Request, RootKey], "`pvmfw-tool bcc export` writes either"),
            Self::Signature => ("a guest's signature", &[Blank], "`pvmfw-guest sign` makes one"),
            Self::Policy => ("a policy", &[Text, Empty], "`pvmfw-tool policy add` makes one"),
            Self::GuestRequest => ("a request in PKCS#10", &[Key], "`pvmfw-guest request` makes one"),
            Self::Certificate => ("a certificate or its key", &[Key], "`openssl req -x509` makes both"),
            Self::Tree => ("a device tree", &[Tree, TreeTable], "give a blob from `dtc`, or source that starts with /dts-v1/;"),
            Self::Firmware => ("a pvmfw image", &[Firmware], "`pvmfw-tool firmware` writes pvmfw.bin"),
            Self::PackedImage => ("a pvmfw image", &[Firmware], "`pvmfw-tool pack` makes one"),
            Self::Root => ("a raw disk image", &[FileSystem, Partitioned, Signed, Blank], "`mke2fs -d` makes a file system of a folder"),
            // A guest may read anything from a disk, and an archive is a common way to give it files.
            Self::Disk => ("a raw disk image", &[FileSystem, Partitioned, Signed, Blank, Empty, Text, Archive, Cpio], "`mke2fs -d` makes a file system of a folder"),
            Self::KernelConfig => ("a kernel configuration", &[Text, Empty], "give the kernel's .config, /boot/config-RELEASE or /proc/config.gz"),
            Self::Modules => ("a folder of modules", &[], "give the kernel's lib/modules/RELEASE"),
            Self::BootImage => ("a boot image", &[BootImage], "`mkbootimg` makes one of a kernel"),
            Self::VendorBoot => ("a vendor boot image", &[VendorBoot], "`mkbootimg --vendor_boot` makes one"),
            Self::TreeTable => ("a dtbo table", &[TreeTable], "`mkdtboimg create` makes one of overlays"),
            Self::Trees => ("a device tree", &[Tree, TreeTable], "give blobs from `dtc`, end to end or in a table from `mkdtboimg create`"),
            // Linux's Image is an EFI program too.
            Self::EfiProgram => ("an arm64 EFI program", &[EfiProgram, Kernel], "leave the file out to get the built-in stage"),
            Self::Uefi => ("UEFI firmware for flash", &[Flash, Kernel], "on Debian it is in the package qemu-efi-aarch64 or u-boot-qemu"),
            Self::Update => ("an update package", &[Update, Empty], "`pvmfw-device ota create` makes one"),
        }
    }

    /// If `content` is known to be something else: what it is, what is wanted, and how to get that.
    pub fn mismatch(self, content: &Content) -> Option<String> {
        let (name, families, source) = self.row();
        let is_update_zip = matches!(self, Self::Update) && content.is_zip();
        (content.family != Unknown && !families.contains(&content.family) && !is_update_zip).then(
            || {
                format!(
                    "it is {}, not {name}; {}",
                    content.name,
                    self.way(content).unwrap_or(source)
                )
            },
        )
    }

    /// Refuses content that is known to be something else.
    pub fn demand(self, content: &Content) -> Result<()> {
        match self.mismatch(content) {
            Some(message) => bail!(message),
            None => Ok(()),
        }
    }

    /// A better error than the reader's, if `content` is known to be something else.
    /// `subject` is how the message names the file.
    pub fn explain(
        self,
        subject: &str,
        content: Option<Content>,
        error: anyhow::Error,
    ) -> anyhow::Error {
        match content.and_then(|content| self.mismatch(&content)) {
            Some(why) => Mistake { message: format!("{subject}: {why}"), hidden: error }.into(),
            None => error,
        }
    }

    /// How to make what is wanted of this very content, if that can be done.
    fn way(self, content: &Content) -> Option<&'static str> {
        Some(match (self, content.family) {
            (Self::Root, Archive | Cpio) => "make a file system of its files with `mke2fs -d`",
            (Self::Initrd, Archive) => "unpack it, and pack its files with `cpio -o -H newc`",
            (Self::Update, Archive) => "give Android's zip, or the payload.bin in it",
            (Self::SignedGuest, Kernel | BootImage) => "give it to `pvmfw-tool sign --kernel`",
            (Self::SignedGuest, Compressed) => "`pvmfw-tool sign` unpacks a kernel and signs it",
            (Self::BareKernel | Self::SignedGuest, Firmware) => {
                "it goes to --image, and the guest to --kernel"
            }
            (Self::BareKernel, FileSystem | Partitioned | DiskContainer) => {
                "copy the kernel out of its /boot"
            }
            (Self::BareKernel, Cpio) => "it goes to --initrd",
            (Self::BareKernel, BootImage) => {
                "sign it again with `pvmfw-tool sign`, which takes its kernel out"
            }
            (Self::BareKernel, Flash) => {
                "it runs only from a board's flash, so give a build that has an arm64 Image header"
            }
            (Self::PrivateKey, SignedKernel | Signed | Vbmeta | Firmware) => {
                "it holds only a public key, and signing needs the private one"
            }
            (Self::Handover, Chain | Request | RootKey) => {
                "it is public, and no command can get the secrets from it"
            }
            (Self::Handover | Self::Chain | Self::Anchor, Firmware | Config) => {
                "give the handover that it was packed with; `pvmfw-tool inspect` shows its chain"
            }
            (Self::PackedImage, BootImage) => {
                "if it is the pvmfw partition, give it to `pvmfw-tool pack --firmware`"
            }
            (Self::BootImage, Firmware) => {
                "`pvmfw-tool firmware --partition-image` makes the partition"
            }
            (Self::KernelConfig, Kernel | SignedKernel) => {
                "leave the flag out, and the kernel's own is read"
            }
            (_, Compressed | Archive | Placeholder)
            | (Self::Root | Self::Disk, DiskContainer)
            | (Self::BareKernel, Tree)
            | (Self::BareKernel | Self::SignedGuest | Self::Firmware, Program | EfiProgram)
            | (Self::Initrd, BootImage | VendorBoot) => content.way_out?,
            _ => return None,
        })
    }
}

/// A file of the wrong kind. The reader's own error would point the wrong way, and is kept only for
/// its code.
#[derive(Debug)]
pub struct Mistake {
    message: String,
    hidden: anyhow::Error,
}

impl Mistake {
    /// The reader's error behind `error`, or else `error` itself.
    pub fn behind(error: &anyhow::Error) -> &anyhow::Error {
        error.downcast_ref::<Self>().map_or(error, |mistake| &mistake.hidden)
    }
}

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Mistake {}
