//! Real trees, damaged at random. Whatever still boots is held against a list of what a guest's
//! tree may contain, which is written here a second time on purpose.

use std::ops::Range;

use bcc_handover::{Algorithm, Handover, Mode, Stage};
use config_header::Entry;
use dtbo_apply::{Node, Tree};
use fastrand::Rng;
use pvmfw_core::{Plan, Platform, Reason};
use test_support::{dtc, real_trees};

use crate::assignment::{FAN, GPU, NPU, assigning};
use crate::vm::{INITRD, KERNEL, TREE, Vm};

const FIRMWARE: Range<u64> = 0x7fc0_0000..0x8000_0000;
const CELLS: &str = "#address-cells #size-cells";

/// The properties that a node may have, by its path with each number and unit address left out.
fn allowed(platform: Platform, shape: &str) -> Option<String> {
    let crosvm = platform == Platform::Crosvm;
    let device = "compatible reg interrupts";
    Some(match shape {
        "" => format!("compatible interrupt-parent {CELLS}"),
        "/chosen" => {
            "bootargs stdout-path linux,pci-probe-only linux,initrd-start linux,initrd-end \
                      kaslr-seed rng-seed avf,strict-boot avf,new-instance pvmfw,sealing"
                .into()
        }
        "/avf" => String::new(),
        "/memory" => "device_type reg".into(),
        "/reserved-memory" => format!("ranges {CELLS}"),
        "/reserved-memory/dice" => "compatible no-map reg".into(),
        "/reserved-memory/pvmfw" => "no-map reg".into(),
        "/reserved-memory/restricted_dma_reserved" => {
            "compatible reg size alignment phandle".into()
        }
        "/cpus" => CELLS.into(),
        "/cpus/cpu" => "device_type compatible enable-method reg phandle capacity-dmips-mhz \
                        dynamic-power-coefficient"
            .into(),
        _ if shape.strip_prefix("/cpus/cpu-map").is_some_and(|rest| {
            rest.split('/')
                .all(|level| ["", "socket", "cluster", "core", "thread"].contains(&level))
        }) =>
        {
            "cpu".into()
        }
        "/psci" => "compatible method".into(),
        "/intc" => {
            format!("compatible reg interrupt-controller #interrupt-cells ranges phandle {CELLS}")
        }
        "/intc/msic" | "/intc/its" => "compatible reg msi-controller #msi-cells phandle".into(),
        "/timer" | "/pmu" => "compatible interrupts always-on".into(),
        "/pclk" | "/apb-pclk" => "compatible #clock-cells clock-frequency phandle".into(),
        "/pci" => format!(
            "compatible device_type reg ranges bus-range #interrupt-cells interrupt-map \
                           interrupt-map-mask dma-coherent memory-region msi-parent msi-map {CELLS}"
        ),
        "/uart" | "/vmwdt" if crosvm => format!("{device} clock-frequency timeout-sec"),
        "/rtc" if crosvm => format!("{device} clocks clock-names arm,primecell-periphid"),
        "/cpufreq" if crosvm => "compatible reg".into(),
        "/pl" if !crosvm => format!("{device} clocks clock-names"),
        _ => return None,
    })
}

/// Where the registers of a platform's fixed devices may be.
fn fixed_areas(platform: Platform) -> &'static [Range<u64>] {
    match platform {
        Platform::Crosvm => {
            &[0x2e8..0x400, 0x2000..0x4000, 0x104_0000..0x114_0000, 0x3dff_0000..0x4002_0000]
        }
        _ => &[0x800_0000..0x900_1000, 0x901_0000..0x901_1000],
    }
}

fn ranges(value: Option<&[u8]>, row: usize) -> Vec<Range<u64>> {
    let number = |bytes: &[u8]| u64::from_be_bytes(*bytes.last_chunk().unwrap());
    let range = |row: &[u8]| {
        let start = number(&row[..row.len() - 8]);
        start..start.checked_add(number(row)).unwrap()
    };
    value.unwrap_or_default().chunks(row).map(range).collect()
}

fn within(inner: &Range<u64>, outer: &Range<u64>) -> bool {
    outer.start <= inner.start && inner.end <= outer.end
}

fn assert_apart(mut all: Vec<Range<u64>>) {
    all.sort_by_key(|range| range.start);
    assert!(all.is_sorted_by(|a, b| a.end <= b.start), "{all:x?}");
}

/// Checks the names under `node`, and collects the devices' addresses.
fn check_node(platform: Platform, node: &Node, shape: &str, devices: &mut Vec<Range<u64>>) {
    let names = || node.properties().map(|(name, _)| name);
    match shape {
        "/avf/untrusted" => {
            assert!(names().all(|name| name != "compatible" && !name.ends_with("phandle")))
        }
        "/__symbols__" => assert!(names().all(|name| {
            ["intc", "swiotlb", "clk", "cpu"].contains(&name.trim_end_matches(char::is_numeric))
        })),
        _ => {
            let allowed = allowed(platform, shape).expect(shape);
            names().for_each(|name| {
                assert!(allowed.split(' ').any(|ok| ok == name), "{shape} {name}")
            });
        }
    }
    if shape == "/pci" {
        devices.extend(
            ranges(node.property("reg"), 16).into_iter().chain(ranges(node.property("ranges"), 28)),
        );
    } else if !["/memory", "/reserved-memory", "/cpus", "/avf"]
        .iter()
        .any(|top| shape.starts_with(top))
    {
        for range in ranges(node.property("reg"), 16) {
            assert!(
                fixed_areas(platform).iter().any(|area| within(&range, area)),
                "{shape} {range:x?}"
            );
            devices.push(range);
        }
    }
    for child in node.children() {
        let base = child.name().split('@').next().unwrap().trim_end_matches(char::is_numeric);
        check_node(platform, child, &format!("{shape}/{base}"), devices);
    }
}

fn check(platform: Platform, plan: &Plan) {
    let tree = Tree::parse(&plan.tree).unwrap();
    let reg = |path| ranges(tree.node(path).and_then(|node| node.property("reg")), 16);
    let [memory] = &reg("/memory")[..] else { panic!("memory has one range") };
    assert!([FIRMWARE.start, FIRMWARE.end].contains(&memory.start));
    let (ram, mut space) = (FIRMWARE.end..memory.end, vec![FIRMWARE]);
    space.push(ram.clone());
    check_node(platform, tree.root(), "", &mut space);
    assert_apart(space);

    assert_eq!((plan.entry, plan.tree_address), (KERNEL, TREE));
    let mut used =
        vec![KERNEL..KERNEL + 0x1_0000, INITRD..INITRD + 6, TREE..TREE + plan.tree.len() as u64];
    used.extend(reg("/reserved-memory/restricted_dma_reserved"));
    assert!(used.iter().all(|range| within(range, &ram)), "{used:x?}");
    assert_apart(used);
    assert!(within(&reg("/reserved-memory/dice")[0], &FIRMWARE));
    let image = (memory.start == FIRMWARE.start).then_some(FIRMWARE.start..0x7fe0_0000);
    assert_eq!(reg("/reserved-memory/pvmfw"), image.as_slice());

    let bootargs = dtbo_apply::as_str(tree.node("/chosen").unwrap().property("bootargs").unwrap());
    assert!(["", "panic=-1"].contains(&bootargs.unwrap()), "{bootargs:?}");
}

/// A node, chosen by a random walk down from `node`.
fn pick<'a>(node: &'a mut Node, rng: &mut Rng) -> &'a mut Node {
    let name = rng.choice(node.children().map(|child| child.name().to_owned()).collect::<Vec<_>>());
    match name.filter(|_| rng.u8(..if node.name().is_empty() { 20 } else { 3 }) != 0) {
        Some(name) => pick(node.ensure_child(&name), rng),
        None => node,
    }
}

fn mutate(tree: &mut Tree, rng: &mut Rng) {
    let donor = pick(tree.root_mut(), rng).clone();
    let node = pick(tree.root_mut(), rng);
    let property = |node: &Node, rng: &mut Rng| {
        let all: Vec<_> =
            node.properties().map(|(name, value)| (name.to_owned(), value.to_vec())).collect();
        rng.choice(all).unwrap_or(("reg".into(), vec![0; 16]))
    };
    let (name, mut value) = property(node, rng);
    match rng.u8(..10) {
        0 => _ = node.remove_property(&name),
        1 => drop(node.remove_child(donor.name())),
        2 if !donor.name().is_empty() => *node.ensure_child(donor.name()) = donor.clone(),
        3 => {
            let twin = node.ensure_child(&format!("twin@{}", rng.u8(..)));
            donor.properties().for_each(|(name, value)| _ = twin.set(name, value));
        }
        4 => {
            let (name, value) = property(&donor, rng);
            node.set(&name, &value);
        }
        5 => _ = node.set(&name, &value.repeat(2)[..rng.usize(..=2 * value.len())]),
        _ => {
            let edges =
                [0, 1, 0x1000, 0x7fc0_0000, 0x7fe0_0000, 1 << 31, KERNEL as u32, TREE as u32, !0];
            if let Some(cell) = rng.choice(value.as_chunks_mut().0) {
                let near = u32::from_be_bytes(*cell) ^ 1 << rng.u8(..32);
                *cell = if rng.bool() { near } else { rng.choice(edges).unwrap() }.to_be_bytes();
            }
            node.set(&name, &value);
        }
    }
}

fn survive(seeds: Range<u64>) {
    // The shortest chain there is, since each boot verifies it.
    let handover =
        Handover::create(&[1; 32], Algorithm::Ed25519, &Stage::new("rom", 1, Mode::Normal));
    let handover = handover.unwrap().to_vec();
    let prepare = |name: &String| {
        Vm::with_tree(name).with_initrd("initrd_normal").blob(Entry::Handover, handover.clone())
    };
    let vms: Vec<_> = real_trees().iter().map(prepare).collect();
    let (config, mut booted) = (vms[0].config(), 0);
    for seed in seeds.clone() {
        let mut rng = Rng::with_seed(seed);
        let vm = rng.choice(&vms).unwrap();
        let mut tree = vm.tree.clone();
        (0..rng.u8(1..5)).for_each(|_| mutate(&mut tree, &mut rng));
        let mut bytes = tree.to_bytes().unwrap();
        for _ in 0..rng.u8(..8).saturating_sub(5) {
            *rng.choice(&mut bytes).unwrap() = rng.u8(..);
        }
        let outcome = std::panic::catch_unwind(|| match vm.run_with(&config, &bytes).0 {
            Ok(plan) => {
                check(vm.slot.platform, &plan);
                true
            }
            Err(refusal) => {
                assert!(
                    ![Reason::InternalError, Reason::InvalidConfigData].contains(&refusal.reason()),
                    "{refusal}"
                );
                assert!(
                    refusal.to_string().bytes().all(|byte| (b' '..=b'~').contains(&byte)),
                    "{refusal:?}"
                );
                false
            }
        });
        booted += usize::from(outcome.unwrap_or_else(|_| panic!("seed {seed}")));
    }
    let all = seeds.count();
    assert!((all / 10..all * 9 / 10).contains(&booted), "{booted} of {all} booted");
}

#[test]
fn the_first_50_000_damaged_trees_are_refused_or_made_safe() {
    survive(0..50_000);
}

#[test]
fn the_second_50_000_damaged_trees_are_refused_or_made_safe() {
    survive(50_000..100_000);
}

/// With a VM DTBO and a reference tree, the host's tree is read in more places.
#[test]
fn damaged_trees_bring_in_no_device_that_the_hypervisor_does_not_confirm() {
    let vm = assigning(&[GPU, NPU, FAN].concat())
        .blob(Entry::ReferenceTree, dtc("/ { avf { known = <1>; }; };"));
    let vm = vm.host("avf { known = <1>; }; firmware { android { }; };");
    let (config, honest, mut booted) = (vm.config(), vm.guest_tree(), 0);
    for seed in 0..10_000 {
        let (mut rng, mut tree) = (Rng::with_seed(seed), vm.tree.clone());
        (0..rng.u8(1..4)).for_each(|_| mutate(&mut tree, &mut rng));
        let Ok(plan) = vm.run_with(&config, &tree.to_bytes().unwrap()).0 else { continue };
        booted += 1;
        let guest = Tree::parse(&plan.tree).unwrap();
        for (path, name) in [
            ("/gpu", "reg"),
            ("/gpu", "compatible"),
            ("/npu", "reg"),
            ("/bus/fan", "reg"),
            ("/avf", "known"),
        ] {
            let value = guest.node(path).and_then(|node| node.property(name));
            assert!(
                value.is_none() || value == honest.node(path).unwrap().property(name),
                "seed {seed}: {path}"
            );
        }
    }
    assert!((1000..9000).contains(&booted), "{booted}");
}
