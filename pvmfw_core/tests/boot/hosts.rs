//! The hosts that are in use: each Android release's tree, under each hypervisor.

use std::fs;
use std::process::Command;

use dtbo_apply::{Node, Tree};
use pvmfw_core::Platform;
use pvmfw_core::Reason::InvalidFdt;
use test_support::{output, vector_path};

use crate::assignment::{NPU, assigning};
use crate::vm::Vm;

const POOL: &str = "/reserved-memory/restricted_dma_reserved";

fn names() -> Vec<String> {
    let files = fs::read_dir(vector_path("hosts")).unwrap().map(|it| it.unwrap().file_name());
    let names: Vec<_> =
        files.filter_map(|it| Some(it.to_str()?.strip_suffix(".dts")?.to_owned())).collect();
    assert_eq!(names.len(), 14);
    names
}

fn host(name: &str) -> Vm {
    let source = vector_path(&format!("hosts/{name}.dts"));
    let blob = output(Command::new("dtc").args(["-q", "-O", "dtb"]).arg(source));
    Vm::on(Platform::Crosvm, Tree::parse(&blob).unwrap())
}

fn value<'a>(tree: &'a Tree, path: &str, name: &str) -> Option<Option<&'a [u8]>> {
    tree.node(path).map(|node| node.property(name))
}

#[test]
fn each_host_s_guest_gets_the_same_secrets() {
    let expected = Vm::crosvm().plan().handover;
    for name in names() {
        let (plan, warnings) = host(&name).run();
        assert!(plan.expect(&name).handover == expected && warnings.is_empty(), "{name}");
    }
}

#[test]
fn each_host_s_values_reach_the_guest_and_none_is_invented() {
    for name in names() {
        let vm = host(&name);
        let guest = vm.guest_tree();
        for (path, properties) in [
            ("/memory", "reg"),
            ("/cpus/cpu@1", "reg capacity-dmips-mhz"),
            ("/cpus/cpu-map/cluster1/core0", "cpu"),
            ("/psci", "compatible"),
            ("/intc", "reg"),
            ("/intc/msic", "reg"),
            ("/timer", "interrupts"),
            ("/pmu", "interrupts"),
            ("/rtc", "reg interrupts"),
            ("/vmwdt", "reg interrupts clock-frequency timeout-sec"),
            ("/cpufreq", "compatible reg"),
            ("/pci", "reg ranges interrupt-map"),
            (POOL, "reg"),
        ] {
            for property in properties.split(' ') {
                let [ours, theirs] = [&guest, &vm.tree].map(|tree| value(tree, path, property));
                assert_eq!(ours, theirs, "{name}: {path} {property}");
            }
        }
        assert_eq!(
            value(&guest, "/opp-table-1/opp0", "opp-hz"),
            value(&vm.tree, "/cpus/cpu@1/opp_table1/opp2850000000", "opp-hz"),
            "{name}"
        );
    }
}

#[test]
fn the_watchdog_has_an_interrupt_only_from_android_15_qpr1() {
    for (name, expected) in
        [("android-14", false), ("android-15", false), ("android-15-qpr1", true)]
    {
        let tree = host(name).guest_tree();
        assert_eq!(value(&tree, "/vmwdt", "interrupts").unwrap().is_some(), expected, "{name}");
    }
}

#[test]
fn only_the_watchdog_may_lack_its_interrupt_and_it_may_have_no_other() {
    let vm = host("android-14");
    for interrupts in ["interrupts", "interrupts = <1 14 1>", "interrupts = <0 15 1>"] {
        vm.clone()
            .host(&format!("vmwdt@3000 {{ {interrupts}; }};"))
            .assert_refused(InvalidFdt, "/vmwdt@3000: row 0 of interrupts must be <1 15 1>");
    }
    for path in ["/timer", "/pmu", "/rtc@2000", "/U6_16550A@3f8"] {
        vm.clone().without(path, "interrupts").assert_refused(InvalidFdt, "row 0 of interrupts");
    }
    let another_way = vm.clone().host("vmwdt@3000 { interrupts-extended = <1 1 14 1>; };");
    assert_eq!(another_way.plan().tree, vm.plan().tree);
}

#[test]
fn a_pool_with_an_address_serves_the_instance_disk_and_loses_its_size() {
    for name in ["gunyah-14", "gunyah-2025", "gunyah-2026", "geniezone-2025", "geniezone-2026"] {
        let vm = host(name).without("/avf/untrusted", "defer-rollback-protection");
        // The tree is where crosvm puts it by default: in the 2 MiB below the pool.
        let vm = Vm { tree_address: 0x8f60_0000, ..vm };
        let tree = vm.guest_tree();
        let names: Vec<_> = tree.node(POOL).unwrap().properties().map(|it| it.0).collect();
        assert_eq!(names, ["compatible", "reg", "phandle"], "{name}");
        assert_eq!(vm.searched.lock().unwrap()[0].pool, Some(0x8f80_0000..0x9000_0000), "{name}");
        Vm { tree_address: 0x8fe0_0000, ..vm }.assert_refused(InvalidFdt, "overlaps the tree");
    }
}

#[test]
fn gunyah_s_own_nodes_are_dropped() {
    let children = |name| {
        host(name).tree.root().children().map(Node::name).map(String::from).collect::<Vec<_>>()
    };
    assert_eq!(children("gunyah-2025").len(), children("geniezone-2025").len() + 3);
    assert_eq!(host("gunyah-2025").plan().tree, host("geniezone-2025").plan().tree);
}

#[test]
fn the_image_s_pages_are_reserved_exactly_where_ram_includes_them() {
    let reg = [0x7fc0_0000u64, 0x20_0000].map(u64::to_be_bytes);
    let expected = vec![("reg", reg.as_flattened()), ("no-map", &[])];
    for name in names() {
        // The host's own word on those pages counts for nothing.
        let vm = host(&name).host(r#"reserved-memory { pvmfw@7fc00000 { status = "fail"; }; };"#);
        let tree = vm.guest_tree();
        let found = tree.node("/reserved-memory/pvmfw").map(|it| it.properties().collect());
        assert_eq!(found, name.ends_with("2026").then(|| expected.clone()), "{name}");
    }
}

#[test]
fn an_assigned_device_comes_without_the_host_s_power_domain() {
    let domain = r#"pd: dev_pd0 { compatible = "pkvm,device-power"; #power-domain-cells = <0>; };"#;
    let powered = assigning(&format!("{domain} {}", NPU.replace('{', "{ power-domains = <&pd>;")));
    assert!(value(&powered.tree, "/npu", "power-domains").unwrap().is_some());
    assert_eq!(value(&powered.guest_tree(), "/npu", "power-domains"), Some(None));
    assert_eq!(powered.plan().tree, assigning(NPU).plan().tree);
}
