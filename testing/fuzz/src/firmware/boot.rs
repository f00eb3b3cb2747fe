//! A whole boot: an honest VM of either platform, with changes to any of its inputs.

use std::ops::Range;
use std::sync::LazyLock;

use avb::sign::{Builder, SigningKey, append_footer};
use bcc_handover::Handover;
use config_header::write_keys;
use dtbo_apply::{Blob, Tree};
use pvmfw_core::{Plan, Platform, Reason, Slot, kernel_arguments};
use test_support::vector;

use super::machine::{FIRMWARE, Model};
use super::samples::{self, BLOBS, CROSVM, NAME};
use super::{assert_printable, edits};
use crate::input::{self, array};
use crate::signing::{builder, key, resign, sign};
use crate::{assert_apart, packing};

const TREE_ADDRESS: u64 = 0x8800_0000;
const INITRD: &[u8] = b"initrd";

// The inputs, by number. Those between these two are the config data's entries 1 to 6.
const HOST_TREE: usize = 0;
const MORE_KEYS: usize = 5;
const VBMETA: usize = 7;

// The options.
/// The config data has more than a handover.
const FULL_CONFIG: u8 = 1;
const TOKENS: u8 = 2;
const DISK: u8 = 4;
const LARGE_GRANULE: u8 = 8;
/// A changed vbmeta is not signed again.
const KEEP_SIGNATURE: u8 = 16;

static HOSTS: LazyLock<[(Platform, Vec<u8>); 5]> = LazyLock::new(|| {
    let additions: Vec<u8> = samples::compile(include_str!("../../trees/host.dts"));
    [
        host(CROSVM, &additions),
        host(CROSVM, &vector("guest/host.dtbo")),
        host("trees/crosvm-4cpu-clusters.dtb", &vector("guest/host.dtbo")),
        host("trees/crosvm-2cpu-its.dtb", &vector("guest/host.dtbo")),
        host("trees/qemu-7.2-virt-gicv3-1cpu-2gib.dtb", &vector("guest/host.dtbo")),
    ]
});

static GUESTS: LazyLock<[Vec<u8>; 6]> = LazyLock::new(|| {
    let (name, capability) = ("com.android.virt.name", "com.android.virt.cap");
    let guest = |initrd: &str, properties: &[(&str, &str)]| {
        let mut vbmeta: Builder = builder();
        vbmeta.rollback_index(3).hash("boot", &[], &packing::kernel()).hash(initrd, &[], INITRD);
        properties.iter().for_each(|(key, value)| _ = vbmeta.property(key, value.as_bytes()));
        sign(vbmeta.command_line("root=/dev/vda"))
    };
    [
        guest("initrd_normal", &[]),
        guest("initrd_debug", &[("com.android.virt.page_size", "16")]),
        guest("initrd_normal", &[(name, NAME)]),
        guest("initrd_normal", &[(name, "app"), ("pvmfw.sealing", "versioned")]),
        guest("initrd_normal", &[(capability, "secretkeeper_protection|supports_uefi_boot")]),
        guest("initrd_normal", &[(capability, "remote_attest|trusty_security_vm")]),
    ]
});

fn host(name: &str, additions: &[u8]) -> (Platform, Vec<u8>) {
    let mut tree = Tree::parse(&vector(name)).unwrap();
    tree.apply(&Tree::parse(additions).unwrap()).unwrap();
    let config = tree.root_mut().ensure_child("config");
    config.set_u32("kernel-address", 0x8020_0000).set_u32("kernel-size", 3 * 4096);
    let chosen = tree.root_mut().ensure_child("chosen").set_u32("linux,initrd-start", 0x8100_0000);
    chosen.set_u32("linux,initrd-end", 0x8100_0000 + INITRD.len() as u32);
    let is_qemu: bool = name.contains("qemu");
    if is_qemu {
        tree.node_mut("/memory").unwrap().set_u64s("reg", &[FIRMWARE.end, 1 << 30]);
    }
    (if is_qemu { Platform::QemuVirt } else { Platform::Crosvm }, tree.to_bytes().unwrap())
}

/// The first part has the host's number, the guest's, and the options. Each further one starts with
/// the number of an input, and replaces it. With 8 added to the number it is an edit of that tree.
pub fn run(data: &[u8]) -> bool {
    let [[host, guest, options, ..]] = input::parts(data) else { return false };
    let (platform, tree) = &HOSTS[usize::from(*host) % HOSTS.len()];
    let mut inputs: Vec<Vec<u8>> = vec![tree.clone()];
    inputs.extend(BLOBS[1..].iter().map(|it| it.repeat((options & FULL_CONFIG).into())));
    inputs.push(GUESTS[usize::from(*guest) % GUESTS.len()].clone());
    let Some(is_only_host) = change(&mut inputs, data, *options) else { return false };

    let mut kernel: Vec<u8> = packing::kernel();
    append_footer(&mut kernel, &inputs[VBMETA]);
    let tree: Vec<u8> = std::mem::replace(&mut inputs[HOST_TREE], BLOBS[0].clone());
    let [kernel_address, initrd_address] = addresses(&tree);
    let machine = Model {
        loaded: [(TREE_ADDRESS, &tree), (kernel_address, &kernel), (initrd_address, INITRD)],
        granule: if options & LARGE_GRANULE == 0 { 4096 } else { 65536 },
        has_tokens: options & TOKENS != 0,
        has_disk: options & DISK != 0,
    };
    let (mut slot, config) = (Slot::new(*platform, key().as_bytes()), samples::config(&inputs));
    (slot.min_rollback_index, slot.rkp_rollback_index) = (1, Some(3));
    match pvmfw_core::boot(&slot, &config, TREE_ADDRESS, &machine) {
        Ok(plan) => {
            assert_eq!((plan.entry, plan.tree_address), (kernel_address, TREE_ADDRESS));
            check(&plan, initrd_address, is_only_host);
            true
        }
        Err(refusal) => {
            assert_printable(&refusal);
            assert_ne!(refusal.reason(), Reason::InternalError, "{refusal}");
            false
        }
    }
}

/// Returns whether only the host's tree has changed, or nothing if a tree cannot be written.
fn change(inputs: &mut [Vec<u8>], data: &[u8], options: u8) -> Option<bool> {
    let (mut trees, mut is_only_host): ([Option<Tree>; 4], bool) = (Default::default(), true);
    for part in input::split(data).skip(1).take(40) {
        let [head, bytes @ ..] = part else { continue };
        let number = usize::from(head & 7);
        is_only_host &= number == HOST_TREE;
        match trees.get_mut(number).filter(|_| head & 8 != 0) {
            Some(Some(tree)) => _ = edits::apply(tree, bytes),
            Some(tree) => _ = edits::apply(tree.insert(Tree::parse(&inputs[number]).ok()?), bytes),
            None => inputs[number] = bytes.into(),
        }
        if number == VBMETA && options & KEEP_SIGNATURE == 0 {
            resign(&mut inputs[VBMETA]);
        }
    }
    for (input, tree) in inputs.iter_mut().zip(trees) {
        if let Some(tree) = tree {
            *input = tree.to_bytes().ok()?;
        }
    }
    Some(is_only_host)
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |so_far, &byte| so_far << 8 | u64::from(byte))
}

/// The host loads the kernel and the initrd wherever its tree says.
fn addresses(tree: &[u8]) -> [u64; 2] {
    let root = Blob::parse(tree).ok().map(|blob| blob.root());
    [("config", "kernel-address"), ("chosen", "linux,initrd-start")].map(|(node, name)| {
        root.and_then(|root| root.child(node)?.property(name)).map_or(0, number)
    })
}

fn check(plan: &Plan<'_>, initrd: u64, is_only_host: bool) {
    let span = |start: u64, size: usize| start..start + size as u64;
    let is_within = |inner: &Range<u64>, outer: &Range<u64>| {
        outer.start <= inner.start && inner.end <= outer.end
    };
    let mut pages: Vec<Range<u64>> = vec![plan.handover_pages.clone()];
    pages.extend(plan.blobs.iter().map(|(place, _)| place.clone()));
    let contents = [&plan.handover[..]].into_iter().chain(plan.blobs.iter().map(|it| it.1));
    for (place, bytes) in pages.iter().zip(contents) {
        assert!(is_within(&span(place.start, bytes.len()), place) && is_within(place, &FIRMWARE));
    }
    assert_apart(pages);
    assert_eq!(Handover::verify(&plan.handover).unwrap().is_debug(), plan.debuggable);

    let tree = Tree::parse(&plan.tree).unwrap();
    let mut used: Vec<Range<u64>> = plan.zero.clone();
    used.extend([span(plan.entry, 0), span(TREE_ADDRESS, plan.tree.len())]);
    used.extend((initrd != 0).then(|| span(initrd, INITRD.len())));
    used.sort_by_key(|range| range.end);
    assert!(used.iter().all(|range| FIRMWARE.end <= range.start), "{used:x?}");
    // The config data and the signer are trusted, and may say anything.
    if is_only_host {
        let memory: [u8; 16] = array(tree.node("/memory").unwrap().property("reg").unwrap(), 0);
        let ram: Range<u64> = FIRMWARE.end..number(&memory[..8]) + number(&memory[8..]);
        assert!(used.iter().all(|range| is_within(range, &ram)), "{used:x?}");
        check_tree(&tree, plan.debuggable);
    }
    assert_apart(used);
}

fn check_tree(tree: &Tree, is_debuggable: bool) {
    let property = |path: &str, name: &str| tree.node(path)?.property(name);
    assert!(property("/chosen", "avf,strict-boot").is_some());
    assert!(property("/avf/untrusted", "compatible").is_none());
    assert!(property("/avf", "vendor-digest").is_none_or(|it| it == b"known\0"));
    assert!(property("/camera", "compatible").is_none_or(|it| it == b"x,camera\0"));
    assert!(property("/camera", "reg").is_none_or(|it| number(&it[..8]) == 0x5000_0000));
    let line: &[u8] = property("/chosen", "bootargs").unwrap();
    assert!(is_debuggable || !kernel_arguments(line).any(|it| it == b"init=/host"));
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |head: [u8; 3], number: usize, parts: &[Vec<u8>]| {
        let parts = parts.iter().map(|part| [&[number as u8], &part[..]].concat());
        let parts: Vec<Vec<u8>> = [head.into()].into_iter().chain(parts).collect();
        input::join(&parts.iter().map(Vec::as_slice).collect::<Vec<&[u8]>>())
    };
    let restated = |blob: &[u8]| edits::restate(Tree::parse(blob).unwrap().root(), "");
    let (full, mut all): ([u8; 3], Vec<Vec<u8>>) = ([0, 2, FULL_CONFIG | TOKENS], Vec::new());
    for (host, (_, tree)) in (0..).zip(&*HOSTS) {
        let head: [u8; 3] = if host == 0 { full } else { [host, host & 1, 0] };
        all.push(seed(head, HOST_TREE, std::slice::from_ref(tree)));
        let nodes = restated(tree).into_iter();
        let nodes = nodes.filter(|it| it.first().is_some_and(|it| !it.starts_with(b"/virtio")));
        all.extend(nodes.map(|edits| seed(head, HOST_TREE + 8, &edits)));
    }
    for number in 1..VBMETA {
        all.push(seed(full, number, &BLOBS[number..=number]));
        all.extend(
            (number < 4).then(|| seed(full, number + 8, &restated(&BLOBS[number]).concat())),
        );
    }
    all.extend(GUESTS.chunks(1).map(|vbmeta| seed([1, 0, DISK], VBMETA, vbmeta)));
    all.extend(["keys/mldsa65.pem", "keys/mldsa87.pem"].map(ml_dsa_seed));
    let bootargs: Vec<u8> = b"/chosen:bootargs=init=/host panic=-1 a=\"b c\" -- d\0".into();
    all.extend(
        [0, 1].map(|guest| seed([1, guest, 0], HOST_TREE + 8, std::slice::from_ref(&bootargs))),
    );
    all.push(seed([1, 0, 0], HOST_TREE + 8, &[b":twin</pmu".into(), b":pmu".into()]));
    all
}

/// A guest that is signed by this key, which config entry 5 lists.
fn ml_dsa_seed(file: &str) -> Vec<u8> {
    let key = SigningKey::parse(&vector(file)).unwrap();
    let mut vbmeta: Builder = builder();
    vbmeta.rollback_index(3).hash("boot", &[], &packing::kernel());
    let vbmeta: Vec<u8> = vbmeta.hash("initrd_normal", &[], INITRD).sign(&key).unwrap();
    let mut kernel: Vec<u8> = packing::kernel();
    append_footer(&mut kernel, &vbmeta);
    let size: [u8; 4] = (kernel.len() as u32).to_be_bytes();
    input::join(&[
        &[1, 0, KEEP_SIGNATURE],
        &[vec![MORE_KEYS as u8], write_keys(&[key.public_key()]).unwrap()].concat(),
        &[vec![VBMETA as u8], vbmeta].concat(),
        &[&[HOST_TREE as u8 + 8], &b"/config:kernel-size="[..], &size].concat(),
    ])
}
