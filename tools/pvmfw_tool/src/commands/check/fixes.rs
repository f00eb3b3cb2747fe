//! What to do about a refusal. The firmware has no room for advice, so the tool adds it, by the
//! refusal's cause. A test provokes each row.

use pvmfw_core::{Cause, Reason, Refusal};

use super::host::Host;
use super::tree_fixes;

pub fn for_refusal(refusal: &Refusal, host: &Host) -> String {
    tree_fixes::for_refusal(refusal, host).unwrap_or_else(|| for_cause(refusal).into())
}

#[rustfmt::skip]
fn for_cause(refusal: &Refusal) -> &'static str {
    match refusal.cause() {
        Cause::ConfigMissing => "this is the firmware without config data; make the image with `pack`",
        Cause::KeyMissing => "pack the image with --avb-key",
        Cause::OverlayFailed => "the overlay of `pack --dtbo` meets the guest's tree, not the host's, and its labels are intc, swiotlb, clk and cpu0 onward; to see that tree, pack without it and use --out-dtb",
        Cause::PropertyForbidden => "take that property out of the host's tree, or out of its --overlay; if the guest needs it, put it into the overlay of `pack --dtbo`",
        Cause::ReferenceMismatch => "give the host's tree the same values as the tree of `pack --reference-dt`",
        Cause::TreeAddress => "give a --tree-address that is a multiple of 8, and in the VM's RAM",
        Cause::DeviceUnconfirmed => "keep each device at its physical offset within a page, give no two physical pages or streams the same place in the host's tree, and no physical page two",
        Cause::RamStart => "declare only the RAM from 0x80000000 on, as `run` does",
        Cause::KernelPlaceMissing => "the host's tree must say where the kernel is; without --dtb, `check` does that itself",
        Cause::RangeOverlap => "move one of the two ranges in the host's tree, so that they are apart",
        Cause::RangeOutside => "move that range in the host's tree, or give the VM more --memory",
        Cause::MemoryMissing => "the host's tree declares more RAM than the VM has; give it more --memory",
        Cause::MemoryTooSmall => "give the VM more --memory; its bounce buffers and 1 MiB for each CPU do not count",
        Cause::CommandLineTooLong => "shorten --append, or the --cmdline that was signed",
        Cause::FooterMissing => "give the output of `sign` as --kernel, whole and not compressed; the tree's kernel-size must be its size",
        Cause::VbmetaUnsigned => "sign it with `sign`, or give avbtool an --algorithm and no --flags",
        Cause::KeyUntrusted => "sign the guest with the trusted key, or pack the image with the guest's as --avb-key or --extra-key; `inspect` shows a key's fingerprint",
        Cause::KeyRetired => "sign the guest with the image's --avb-key, which must not be a --retired-key; `sign --keep` changes nothing but the key",
        Cause::KernelDigest => "the kernel was changed after it was signed; get it again, or sign it again if the change is yours",
        Cause::InitrdMissing => "give the --initrd that was signed with this kernel",
        Cause::InitrdUnsigned => "leave out --initrd, or sign the kernel with it",
        Cause::InitrdDigest => "give the very --initrd that was signed, or sign the kernel again with this one; `inspect` shows the signed size and digest",
        Cause::PropertyInvalid => "sign again with a valid --prop; `inspect` shows the ones that are there",
        Cause::RollbackTooLow => "sign with a higher --rollback-index, or pack with a lower --min-rollback-index",
        Cause::RollbackTooLowForName => "this release is revoked; boot a later one, or pack with a lower --min-rollback-index NAME:N",
        Cause::VersionedSealing => "sign with --updatable, a --name, and a --rollback-index within that limit",
        Cause::RollbackZero => "sign with --rollback-index 1 or higher",
        Cause::PinMissing => "pack with the guest's index as --rkp-rollback-index or in a --rollback-policy, or sign it under another --name",
        Cause::PinIndex => "sign with that --rollback-index, or pack with the guest's",
        Cause::PinKey => "sign with the key that the name is pinned to, or change `pack --rollback-policy`",
        Cause::NameReserved => "sign under another --name",
        Cause::InstanceIdMissing => "give --instance-id, and keep it: the guest's secrets depend on it",
        Cause::InstanceDiskForeign => "boot the guest that this disk was first used with, or start again with `instance new`, which loses the old secrets",
        Cause::InstanceDiskUnusable => "use the image that this disk was first used with, or a good copy of the disk; `instance new` starts again, and loses the old secrets",
        _ => in_general(refusal.reason()),
    }
}

fn in_general(reason: Reason) -> &'static str {
    match reason {
        Reason::InvalidConfigData => "pack the image again; `inspect` shows what it holds now",
        Reason::InvalidDiceHandover | Reason::SecretDerivationFailed => {
            "pack the image with another handover; `bcc verify` checks one"
        }
        Reason::InvalidFdt => "correct that in the host's tree",
        Reason::InvalidPayload | Reason::InvalidRamdisk => {
            "correct the guest's place in the host's tree, or its signed page size"
        }
        _ => "sign the guest again with `sign`; `inspect` shows what its signature says now",
    }
}
