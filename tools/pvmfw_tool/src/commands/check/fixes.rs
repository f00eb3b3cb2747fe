//! What to do about a refusal. The firmware has no room for advice, so it is found here by the
//! words of the cause. A test provokes each row.

use pvmfw_core::{Reason, Refusal};

#[rustfmt::skip]
const FIXES: &[(&str, &str)] = &[
    ("config data: the magic is", "this is the firmware without config data; make the image with `pack`"),
    ("holds no AVB key", "pack the image with --avb-key"),
    ("overlay: ", "the overlay of `pack --dtbo` meets the guest's tree, not the host's, and its labels are intc, swiotlb, clk and cpu0 onward; to see that tree, pack without it and use --out-dtb"),
    (" is not allowed", "take that property out of the host's tree, or out of its --overlay; if the guest needs it, put it into the overlay of `pack --dtbo`"),
    ("reference tree", "give the host's tree the same values as the tree of `pack --reference-dt`"),
    ("RAM must start at", "declare only the RAM from 0x80000000 on, as `run` does; QEMU's own tree starts lower"),
    ("kernel-size are missing", "the host's tree must say where the kernel is; without --dtb, `check` does that itself"),
    (" overlaps ", "move one of the two ranges in the host's tree, so that they are apart"),
    (" is not inside ", "move that range in the host's tree, or give the VM more --memory"),
    ("gave no memory", "the host's tree declares more RAM than the VM has; give it more --memory"),
    ("bootargs would have more", "shorten --append, or the --cmdline that was signed"),
    ("no AVB footer", "give the output of `sign` as --kernel, whole and not compressed; the tree's kernel-size must be its size"),
    ("algorithm NONE", "sign it with `sign`, or give avbtool an --algorithm"),
    ("but the firmware trusts", "sign the guest with the trusted key, or pack the image with the guest's as --avb-key or --extra-key; `inspect` shows a key's fingerprint"),
    ("the kernel does not match", "the kernel was changed after it was signed; get it again, or sign it again if the change is yours"),
    ("but none is given", "give the --initrd that was signed with this kernel"),
    ("the signature covers none", "leave out --initrd, or sign the kernel with it"),
    ("guest: the initrd ", "give the very --initrd that was signed, or sign the kernel again with this one; `inspect` shows the signed size and digest"),
    ("guest: the property", "sign again with a valid --prop; `inspect` shows the ones that are there"),
    ("below the minimum", "sign with a higher --rollback-index, or pack with a lower --min-rollback-index"),
    ("versioned sealing needs", "sign with --updatable, a --name, and a --rollback-index within that limit"),
    ("index above 0", "sign with --rollback-index 1 or higher"),
    ("needs a fixed rollback index", "pack with the guest's index as --rkp-rollback-index or in a --rollback-policy, or sign it under another --name"),
    ("but is fixed at", "sign with that --rollback-index, or pack with the guest's"),
    ("pinned to", "sign with the key that the name is pinned to, or change `pack --rollback-policy`"),
    ("is reserved", "sign under another --name"),
    ("needs an instance-id", "give --instance-id, and keep it: the guest's secrets depend on it"),
    ("instance disk: it belongs", "boot the guest that this disk was first used with, or start again with `instance new`, which loses the old secrets"),
    ("instance disk: ", "use the image that this disk was first used with, or a good copy of the disk; `instance new` starts again, and loses the old secrets"),
];

pub fn for_refusal(refusal: &Refusal) -> &'static str {
    let cause = refusal.to_string();
    let found = FIXES.iter().find(|(words, _)| cause.contains(words));
    found.map_or_else(|| in_general(refusal.reason()), |(_, fix)| fix)
}

fn in_general(reason: Reason) -> &'static str {
    match reason {
        Reason::InvalidConfigData => "pack the image again; `inspect` shows what it holds now",
        Reason::InvalidDiceHandover | Reason::SecretDerivationFailed => {
            "pack the image with another handover; `bcc verify` checks one"
        }
        Reason::InvalidFdt => {
            "correct that in the host's tree, or pack the image for the --platform that wrote it"
        }
        Reason::InvalidPayload | Reason::InvalidRamdisk => {
            "correct the guest's place in the host's tree, or its signed page size"
        }
        _ => "sign the guest again with `sign`; `inspect` shows what its signature says now",
    }
}
