//! Inputs at the firmware's limits, in the shapes that cost it the most memory.

use avb::HashAlgorithm::Sha512;
use config_header::Entry;
use dtbo_apply::{Blob, MAX_ITEMS, MAX_MEMBERS, Node, Tree};
use pvmfw_core::Platform;
use test_support::vector;

use crate::{Vm, sign_with};

const CPUS: u32 = 256;

/// Gives `vm` the largest trees, the largest key with the largest vbmeta, and a chain on the largest
/// curve.
pub fn boot(vm: Vm) -> Vm {
    let (host, overlay) = trees();
    let mut vm = vm.slot(Platform::QemuVirt, &vector("keys/mldsa87.avbpubkey"));
    vm.kernel = sign_with("mldsa87", &vector("guest/kernel-unsigned.bin"), Sha512, |vbmeta| {
        vbmeta.property("filler", &[1; avb::MAX_VBMETA_SIZE - 7800])
    });
    vm.blobs(&[(Entry::Handover, &vector("dice/p384-normal.bcc")), (Entry::Overlay, &overlay)])
        .under_crosvm(0x8200_0000, host)
}

/// A tree of crosvm's with all that the firmware keeps, and a trusted overlay that takes all the
/// room that config data has for trees.
pub fn trees() -> (Tree, Vec<u8>) {
    let mut host = Tree::parse(&vector("trees/crosvm-1cpu.dtb")).unwrap();
    let size = 0x2_0000 * u64::from(CPUS);
    host.node_mut("/intc")
        .unwrap()
        .set_u64s("reg", &[0x3fff_0000, 0x1_0000, 0x3fff_0000 - size, size]);
    (0..CPUS).for_each(|index| add_cpu(host.node_mut("/cpus").unwrap(), index));
    host.node_mut("/chosen").unwrap().set_str("bootargs", &" ".repeat(8191));
    let untrusted = host.root_mut().ensure_child("avf").ensure_child("untrusted");
    (0..62)
        .for_each(|index| _ = untrusted.set(&format!("{index:255}").replace(' ', "n"), &[1; 513]));

    // Validation keeps the member names of every open node, so nested nodes cost it the most.
    let mut left = MAX_ITEMS - Blob::parse(&host.to_bytes().unwrap()).unwrap().items() - 2;
    let mut node = host.root_mut();
    while left > 1 {
        node = node.ensure_child("dropped");
        let count = (left - 1).min(MAX_MEMBERS / 2 + 1);
        (0..count).for_each(|index| _ = node.set(&index.to_string(), &[]));
        left -= 1 + count;
    }
    (host, overlay())
}

fn add_cpu(cpus: &mut Node, index: u32) {
    let cpu = cpus.ensure_child(&format!("cpu@{index:x}")).set_str("device_type", "cpu");
    cpu.set_str("compatible", "arm,armv8").set_u32("reg", index).set_u32("phandle", 0x1000 + index);
    cpu.set_u32("capacity-dmips-mhz", 1).set_u32("dynamic-power-coefficient", 1);
    cpu.set_u32("operating-points-v2", 0x2000 + index % 16);
    if index < 16 {
        let table = cpu.ensure_child("table").set_str("compatible", "operating-points-v2");
        table.set_u32("phandle", 0x2000 + index);
        (0..64).for_each(|step| {
            _ = table.ensure_child(&format!("opp{step}")).set_u32("opp-hz", index + step)
        });
    }
    let socket = cpus.ensure_child("cpu-map").ensure_child(&format!("socket{index}"));
    let thread = socket.ensure_child("cluster0").ensure_child("core0").ensure_child("thread0");
    thread.set_u32("cpu", 0x1000 + index);
}

/// Nearly 2560 nodes in nearly 80 KiB, nested as deep as a tree may be.
fn overlay() -> Vec<u8> {
    let mut overlay = Tree::new();
    let fragment = overlay.root_mut().ensure_child("fragment").set_str("target-path", "/");
    let content = fragment.ensure_child("__overlay__");
    for chain in 0..41 {
        let top = content.ensure_child(&format!("chain{chain}"));
        (0..60).fold(top, |node, _| node.ensure_child("a-name-of-23-characters"));
    }
    overlay.to_bytes().unwrap()
}
