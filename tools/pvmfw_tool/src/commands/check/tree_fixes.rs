//! What to do about a refused tree depends on who wrote it: `run` from the user's flags, the VMM of
//! either platform, or another VMM.

use dtbo_apply::{Node, Tree};
use pvmfw_core::{Cause, Platform, Refusal};

use super::host::Host;

/// Each platform, with the addresses of its interrupt controller and of its console. Other VMMs
/// share one of the two: Firecracker has crosvm's controller, and Cloud Hypervisor QEMU's console.
const LANDMARKS: [(Platform, [u64; 2]); 2] =
    [(Platform::Crosvm, [0x3fff_0000, 0x3f8]), (Platform::QemuVirt, [0x800_0000, 0x900_0000])];

/// The fix, where there is a better one than that for the refusal's cause alone.
pub fn for_refusal(refusal: &Refusal, host: &Host) -> Option<String> {
    if host.is_from_flags {
        return for_flags(refusal, host).map(String::from);
    }
    if ![Cause::RamStart, Cause::TreeMismatch].contains(&refusal.cause()) {
        return None;
    }
    let tree = Tree::parse(&host.tree).ok()?;
    let is_at = |address: &u64| {
        let starts_there = |reg: &[u8]| reg.starts_with(&address.to_be_bytes());
        tree.root().children().filter_map(|node| node.property("reg")).any(starts_there)
    };
    match LANDMARKS.iter().find(|(_, addresses)| addresses.iter().all(is_at)) {
        None => Some(
            "this tree is of neither platform that the firmware has, by the places of its console \
             and its interrupt controller; another VMM needs a port, as docs/porting.md describes"
                .into(),
        ),
        Some(&(writer, _)) if writer != host.platform => {
            Some(format!("pack the image for the --platform that wrote this tree: {writer}"))
        }
        Some((Platform::QemuVirt, _)) if !tree.root().children().any(is_gic_v3) => {
            Some("start QEMU with -machine virt,gic-version=3".into())
        }
        Some(_) => None,
    }
}

/// The user has no tree to correct, so this names the flag. A mismatch's message starts with the
/// path of its node.
fn for_flags(refusal: &Refusal, host: &Host) -> Option<&'static str> {
    let message = refusal.to_string();
    let node = message.split(['/', ':', '@']).nth(1);
    let has_initrd = host.loaded[1].is_some();
    Some(match (refusal.cause(), node) {
        (Cause::TreeMismatch, Some("cpus")) => "give fewer --cpus",
        (Cause::TreeMismatch, Some("memory")) => "give less --memory",
        (Cause::TreeAddress, _) => "give less --memory; RAM must end below 512 GiB",
        (Cause::TreeMismatch, Some("chosen")) => "shorten --append",
        (Cause::TreeMismatch, Some("reserved-memory")) => {
            "give more --memory; crosvm takes 64 MiB of it for bounce buffers"
        }
        (Cause::RangeEmpty, _) => {
            "that file is empty; give the one that was signed, or sign again without it"
        }
        (Cause::RangeOverlap | Cause::RangeOutside, _) if !has_initrd => {
            "give more --memory; a running kernel takes the image_size in its header"
        }
        (Cause::RangeOverlap | Cause::RangeOutside, _) => {
            "the image_size in the kernel's header is above 1 GiB, which is all that `run` leaves \
             below an initrd; get the kernel again, if it is not meant to be that large"
        }
        _ => return None,
    })
}

fn is_gic_v3(node: &Node) -> bool {
    let list = node.property("compatible").unwrap_or_default();
    list.split(|&byte| byte == 0).any(|name| name == b"arm,gic-v3")
}
