//! The host's tree: what is kept, what is dropped and what is refused.

use dtbo_apply::{Node, Tree};
use pvmfw_core::Reason::InvalidFdt;
use test_support::{decompile, filter, real_trees, vector};

use crate::vm::Vm;

const POOL: &str = "/reserved-memory/restricted_dma_reserved";

/// Each row is source to merge into the host's root, then the cause of the refusal.
#[track_caller]
fn assert_each_refused(vm: &Vm, rows: &[(&str, &str)]) {
    for (content, cause) in rows {
        vm.clone().host(content).assert_refused(InvalidFdt, cause);
    }
}

/// crosvm's tree with this many CPUs, named in decimal as an older crosvm did.
pub fn with_cpus(count: u32) -> Vm {
    let size = 0x2_0000 * u64::from(count);
    let vm = Vm::crosvm().edit("/intc", |gic| {
        _ = gic.set_u64s("reg", &[0x3fff_0000, 0x1_0000, 0x3fff_0000 - size, size])
    });
    vm.edit("/cpus", |cpus| {
        for index in 0..count {
            let cpu = cpus.ensure_child(&format!("cpu@{index}")).set_str("device_type", "cpu");
            cpu.set_str("compatible", "arm,armv8")
                .set_u32("reg", index)
                .set_u32("phandle", 0x100 + index);
        }
    })
}

#[test]
fn the_guest_s_tree_is_exactly_this() {
    let sorted =
        |format, tree: &[u8]| filter(&["dtc", "-q", "-s", "-I", format, "-O", "dtb"], tree);
    let ours = decompile(&sorted("dtb", &Vm::crosvm().plan().tree));
    assert_eq!(ours, decompile(&sorted("dts", include_bytes!("crosvm.dts"))));
}

#[test]
fn every_real_tree_boots_and_keeps_its_values() {
    let values = |tree: &Tree, path: &str, name: &str| {
        tree.node(path).map(|node| node.property(name).map(Vec::from))
    };
    let cpus = |tree: &Tree, name: &str| -> Vec<_> {
        let all = tree.node("/cpus").unwrap().children();
        all.filter_map(|cpu| cpu.property(name).map(Vec::from)).collect()
    };
    for name in real_trees() {
        let vm = Vm::with_tree(&name);
        let (host, guest) = (&vm.tree, &vm.guest_tree());
        let pci = if name.contains("qemu") { "/pcie" } else { "/pci" };
        for (theirs, ours, property) in [
            ("/memory", "/memory", "reg"),
            ("/intc", "/intc", "reg"),
            ("/intc/msic", "/intc/msic", "reg"),
            ("/intc/its", "/intc/its", "reg"),
            ("/timer", "/timer", "interrupts"),
            ("/pmu", "/pmu", "interrupts"),
            ("/vmwdt", "/vmwdt", "timeout-sec"),
            ("/cpufreq", "/cpufreq", "compatible"),
            (POOL, POOL, "size"),
            (pci, "/pci", "reg"),
            (pci, "/pci", "ranges"),
        ] {
            assert_eq!(
                values(guest, ours, property),
                values(host, theirs, property),
                "{name} {ours}"
            );
        }
        let routes = |tree, path| {
            values(tree, path, "interrupt-map")
                .flatten()
                .unwrap()
                .chunks(40)
                .map(|row| [&row[..16], &row[20..]].concat())
                .collect::<Vec<_>>()
        };
        assert_eq!(routes(guest, "/pci"), routes(host, pci), "{name}");
        for property in ["reg", "capacity-dmips-mhz"] {
            assert_eq!(cpus(guest, property), cpus(host, property), "{name}");
        }
    }
}

#[test]
fn a_tree_for_another_platform_is_refused() {
    Vm { slot: Vm::qemu().slot, ..Vm::crosvm() }
        .assert_refused(InvalidFdt, "/intc: range 0 of reg must be");
    Vm { slot: Vm::crosvm().slot, ..Vm::qemu() }
        .assert_refused(InvalidFdt, "restricted-dma-pool is missing");
    let untouched = Tree::parse(&vector("trees/qemu-7.2-virt-gicv3-1cpu-2gib.dtb")).unwrap();
    Vm { tree: untouched, ..Vm::qemu() }
        .assert_refused(InvalidFdt, "/memory@40000000: RAM must start at");
}

#[test]
fn what_is_unknown_is_dropped() {
    let hostile = Vm::crosvm().host(
        r#"model = "x";
        chosen { avf,new-instance; stdout-path = "/evil"; kaslr-seed = <0 0>; rng-seed = <0>; linux,uefi-system-table = <1>; };
        chosen@0 { bootargs = "init=/x"; };
        evil { compatible = "virtio,mmio"; reg = <0 0x7fe00000 0 0x1000>; };
        memory { reg = <0 0x7fc00000 0 0x10400000 1 0 0 0x1000>; linux,usable-memory = <0 0 0 0>; };
        memory@200000000 { device_type = "memory"; reg = <2 0 0 0x1000>; };
        reserved-memory { dice { compatible = "google,open-dice"; reg = <0 0x81000000 0 0x1000>; }; };
        pci { iommu-map = <0 1 0 1>; dma-ranges; dev { reg = <0>; }; };
        cpus { cpu@0 { cpu-release-addr = <0 1>; }; };
        psci { cpu_on = <1>; };
        avf { secretkeeper_public_key = [01]; untrusted { child { compatible = "x"; }; }; };
        firmware { android { x; }; };
        aliases { serial0 = "/evil"; };"#,
    );
    assert_eq!(hostile.plan().tree, Vm::crosvm().plan().tree);
}

#[test]
fn what_is_optional_may_be_left_out() {
    let optional = ["chosen", "pmu", "pci", "rtc@2000", "vmwdt@3000", "cpufreq", "U6_16550A@3f8"];
    let tree = optional.iter().fold(Vm::crosvm(), |vm, name| vm.without("/", name)).guest_tree();
    for path in ["/pmu", "/pci", "/rtc", "/vmwdt", "/cpufreq", "/uart@3f8"] {
        assert_eq!(tree.node(path), None, "{path}");
    }
    let chosen = tree.node("/chosen").unwrap();
    assert_eq!(
        [chosen.property("stdout-path"), chosen.property("bootargs")],
        [None, Some(&b"panic=-1\0"[..])]
    );
    for (name, cause) in [
        ("memory", "a memory node is missing"),
        ("cpus", "cpus is missing"),
        ("psci", "psci is missing"),
        ("intc", "a GICv3 is missing"),
        ("timer", "timer is missing"),
        ("reserved-memory", "a restricted-dma-pool is missing"),
    ] {
        Vm::crosvm().without("/", name).assert_refused(InvalidFdt, cause);
    }
}

#[test]
fn memory_rules() {
    let pool = |content| format!("reserved-memory {{ restricted_dma_reserved {{ {content} }}; }};");
    assert_each_refused(
        &Vm::crosvm(),
        &[
            ("#size-cells = <1>;", "/: #size-cells must be 0x2"),
            ("memory { reg = <0 0x7fe00000 0 0x10000000>; };", "/memory: RAM must start at"),
            ("memory { reg = <0 0x7fc00000 0 0x400000>; };", "/memory: RAM must end"),
            ("memory { reg = <0 0x80000000 0x80 0>; };", "/memory: RAM must end"),
            ("memory { reg = <0 0x80000000 0xffffffff 0xffffffff>; };", "/memory: RAM must end"),
            (
                "memory { reg = <0 0x80000000 0>; };",
                "/memory: reg must be at most 16 rows of 4 cells",
            ),
            (
                "reserved-memory { #address-cells = <1>; };",
                "/reserved-memory: #address-cells must be",
            ),
            (
                r#"reserved-memory { two { compatible = "restricted-dma-pool"; }; };"#,
                "/reserved-memory/two: only one",
            ),
            (&pool("size = <0 0>;"), "size must be above 0"),
            (&pool("size = <1 0>;"), "size must be above 0 and within RAM's"),
            (&pool("alignment = <0 0x3000>;"), "alignment must be a power of two"),
        ],
    );
}

#[test]
fn cpu_rules() {
    assert_each_refused(
        &Vm::crosvm(),
        &[
            ("cpus { cpu@1 { reg = <0>; }; };", "/cpus/cpu@1: another CPU has this reg"),
            ("cpus { cpu@1 { reg = <1 0>; }; };", "reg must be at most 0xffffff"),
            (r#"cpus { cpu@1 { enable-method = "spin-table"; }; };"#, "enable-method must be psci"),
            (r#"cpus { cpu@1 { compatible = "riscv"; }; };"#, "must name an Arm CPU"),
            ("cpus { cpu@1 { capacity-dmips-mhz = <1 2>; }; };", "must be one cell"),
            (r#"psci { method = "smc"; };"#, "/psci: method must be hvc"),
            (r#"psci { compatible = "arm,psci"; };"#, "PSCI 0.2 or 1.0"),
        ],
    );
    let twins = Vm::crosvm().edit("/cpus/cpu@1", |cpu| _ = cpu.set_u32("phandle", 0x100));
    twins.assert_refused(InvalidFdt, "another CPU has this phandle");
    Vm::crosvm()
        .without("/cpus", "cpu@0")
        .without("/cpus", "cpu@1")
        .assert_refused(InvalidFdt, "there is no CPU");
    let old_psci = Vm::crosvm().host(r#"psci { compatible = "arm,psci-0.2"; };"#);
    assert_eq!(old_psci.guest_property("/psci", "compatible").unwrap(), b"arm,psci-0.2\0");
}

#[test]
fn up_to_256_cpus_get_names_in_hex() {
    let vm = with_cpus(256);
    assert_eq!(vm.guest_property("/cpus/cpu@10", "reg").unwrap(), [0, 0, 0, 16]);
    assert_eq!(vm.guest_property("/__symbols__", "cpu255").unwrap(), b"/cpus/cpu@ff\0");
    assert_eq!(vm.guest_property("/pmu", "interrupts").unwrap()[8..], [0, 0, 0xff, 4]);
    with_cpus(257).assert_refused(InvalidFdt, "more than 256 CPUs");
    let cpus = with_cpus(124).tree.node("/cpus").unwrap().clone();
    Vm::qemu().edit("/cpus", |node| *node = cpus).assert_refused(InvalidFdt, "more than 123 CPUs");
}

#[test]
fn the_topology_follows_the_cpus_to_their_new_phandles() {
    let vm = Vm::qemu();
    let tree = vm.guest_tree();
    for core in 0..8 {
        let leaf = tree.node(&format!("/cpus/cpu-map/socket0/cluster0/core{core}")).unwrap();
        assert_eq!(
            leaf.property("cpu"),
            tree.node(&format!("/cpus/cpu@{core}")).unwrap().property("phandle")
        );
    }
    let map = |content| format!("cpus {{ cpu-map {{ {content} }}; }};");
    assert_each_refused(
        &Vm::crosvm(),
        &[
            (
                &map("core0 { cpu = <0x100>; }; core1 { cpu = <0x100>; };"),
                "/cpus/cpu-map/core1: cpu must name a CPU, once",
            ),
            (&map("core0 { cpu = <1>; };"), "cpu must name a CPU"),
            (&map("core0 { cluster0 { cpu = <0x100>; }; };"), "names must descend"),
            (&map("core00 { cpu = <0x100>; };"), "names must descend"),
            (&map("cluster0 { };"), "neither a cpu nor a member"),
        ],
    );
}

#[test]
fn frequency_tables_are_kept_once_and_bounded() {
    let tables = |cpus: u32, steps: u64, differ: bool| {
        let add = |parent: &mut Node, index: u32| {
            let cpu = parent
                .ensure_child(&format!("cpu@{index}"))
                .set_u32("operating-points-v2", 0x900 + index);
            let table = cpu.ensure_child("table").set_str("compatible", "operating-points-v2");
            table.set_u32("phandle", 0x900 + index);
            for step in 0..steps {
                let hertz = 1000 * step + if differ { index.into() } else { 0 };
                table
                    .ensure_child(&format!("opp{step}"))
                    .set_u64s("opp-hz", &[hertz])
                    .set("turbo-mode", &[]);
            }
        };
        with_cpus(cpus).edit("/cpus", |parent| (0..cpus).for_each(|index| add(parent, index)))
    };
    let tree = tables(20, 64, false).guest_tree();
    let table = tree.node("/opp-table-0").unwrap();
    assert_eq!(
        tree.node("/cpus/cpu@13").unwrap().property("operating-points-v2"),
        table.property("phandle")
    );
    assert_eq!(
        table.child("opp63").unwrap().properties().collect::<Vec<_>>(),
        [("opp-hz", &63_000u64.to_be_bytes()[..])]
    );
    assert_eq!(tree.node("/opp-table-1"), None);
    assert_eq!(
        tables(16, 1, true).guest_property("/opp-table-15/opp0", "opp-hz").unwrap(),
        15u64.to_be_bytes()
    );
    let tree = tables(3, 1, true).guest_tree();
    for n in 0..3 {
        let property = |path: String, name| tree.node(&path).unwrap().property(name).unwrap();
        let named = property(format!("/cpus/cpu@{n}"), "operating-points-v2");
        assert_eq!(named, property(format!("/opp-table-{n}"), "phandle"));
    }
    tables(17, 1, true).assert_refused(InvalidFdt, "16 that differ");
    tables(2, 65, false).assert_refused(InvalidFdt, "more than 64 frequencies");
    Vm::crosvm()
        .host("cpus { cpu@0 { operating-points-v2 = <1>; }; };")
        .assert_refused(InvalidFdt, "is missing");

    let cpufreq = Vm::crosvm()
        .host(r#"cpufreq { compatible = "qemu,virtual-cpufreq"; reg = <0 0x1040000 0 0x2000>; };"#);
    assert_eq!(cpufreq.guest_property("/cpufreq", "reg").unwrap()[8..], 0x2000u64.to_be_bytes());
}

#[test]
fn device_rules() {
    assert_each_refused(
        &Vm::crosvm(),
        &[
            ("interrupt-parent = <2>;", "/: interrupt-parent must be 0x1"),
            (
                "intc { reg = <0 0x3fff0000 0 0x10000 0 0x7fe00000 0 0x40000>; };",
                "/intc: range 1 of reg must be 0x40000 bytes at 0x3ffb0000",
            ),
            ("intc { #interrupt-cells = <4>; };", "#interrupt-cells must be 0x3"),
            (
                r#"intc { its { compatible = "arm,gic-v3-its"; reg = <0 0x80000000 0 0x20000>; }; };"#,
                "/intc/its: range 0",
            ),
            ("timer { interrupts = <1 13 8>; };", "/timer: row 1 of interrupts must be <1 14 8>"),
            ("pmu { interrupts = <0 7 4>; };", "/pmu: row 0 of interrupts"),
            (
                "U6_16550A@3f8 { reg = <0 0x7fe00000 0 8>; };",
                "/U6_16550A@3f8: reg is not where crosvm has such a device",
            ),
            ("U6_16550A@2e8 { reg = <0 0x2f8 0 8>; };", "this device is there twice"),
            ("rtc@2000 { reg = <0 0x2000 0 0x2000>; };", "/rtc@2000: reg is not where"),
            ("vmwdt@3000 { timeout-sec = <0>; };", "timeout-sec must be 1 to 600"),
            ("cpufreq { reg = <0 0x1040000 0 0x18>; };", "/cpufreq: reg is not where"),
        ],
    );
}

/// As crosvm routes them: its 29th device has the first one's SPI.
#[test]
fn pci_slots_may_share_an_interrupt() {
    let row = |slot: u32| format!("{} 0 0 1 1 0 0 0 {} 4", slot << 11, 4 + (slot - 1) % 28);
    let rows: Vec<_> = (1..=31).map(row).collect();
    let vm = Vm::crosvm().host(&format!("pci {{ interrupt-map = <{}>; }};", rows.join(" ")));
    let guest = vm.guest_tree();
    let map = guest.node("/pci").unwrap().property("interrupt-map").unwrap();
    let spis: Vec<_> = map.chunks(40).map(|row| row[35]).collect();
    assert_eq!(spis, (4..32).chain(4..7).collect::<Vec<u8>>());
}

#[test]
fn pci_rules() {
    let window = |cells: &str| format!("pci {{ ranges = <{cells}>; }};");
    let map = |rows: &[&str]| format!("pci {{ interrupt-map = <{}>; }};", rows.join(" "));
    let first = "0x800 0 0 1 1 0 0 0 4 4";
    assert_each_refused(
        &Vm::crosvm(),
        &[
            (
                "pci { reg = <0 0x7f000000 0 0x1000000>; };",
                "/pci: the configuration space at 0x7f000000..0x80000000 overlaps the firmware",
            ),
            ("pci { reg = <0 0 0 0x1000000>; };", "overlaps uart@3f8"),
            ("pci { reg = <0 0x10000 0 0x1000>; };", "reg has the wrong size"),
            ("pci { reg = <0 0x10008 0 0x1000000>; };", "whole pages"),
            ("pci { bus-range = <0 1>; };", "bus-range must be <0 0>"),
            ("pci { memory-region = <1>; };", "memory-region must name"),
            ("pci { ranges; };", "no window"),
            (&window("0x3000000 0 0x8ffff000 0 0x8ffff000 0 0x2000"), "overlaps RAM"),
            (&window("0x3000000 0 0x3ff00000 0 0x3ff00000 0 0x100000"), "overlaps the GIC"),
            (
                &window("0x3000000 0 0x1000000 0 0x1000000 0 0x100000"),
                "overlaps the configuration space",
            ),
            (&window("0x3000000 1 0 1 0 0xffffffff 0"), "empty or wraps"),
            (&window("0x3000000 1 0 1 0 0x100000 0"), "not inside the address space"),
            (&window("0x3000000 0 0x80000000 0 0x2000000 0 0x1000"), "not identity-mapped memory"),
            (&window("0x2000000 1 0 1 0 0 0x1000"), "not identity-mapped memory"),
            (&window("0x1000000 0 0 0 0x2000000 0 0x1000"), "not identity-mapped memory"),
            ("pci { interrupt-map-mask = <0 0 0 7>; };", "interrupt-map-mask must be"),
            (&map(&["0x800 0 0 1 1 0 0 0 1 4"]), "row 0 of interrupt-map must route"),
            (&map(&["0x800 0 0 1 1 0 0 1 4 4"]), "must route"),
            (&map(&["0x800 0 0 2 1 0 0 0 4 4"]), "must route"),
            (&map(&["0x900 0 0 1 1 0 0 0 4 4"]), "must route"),
            (&map(&["0x800 0 0 1 2 0 0 0 4 4"]), "must route"),
            (&map(&[first, "0x800 0 0 1 1 0 0 0 5 4"]), "row 1 of interrupt-map repeats"),
            (&map(&[first; 33]), "at most 32 rows"),
        ],
    );
}

#[test]
fn untrusted_data_passes_but_binds_nothing() {
    let with = |name: &str, size| {
        Vm::crosvm().edit("/avf/untrusted", |node| _ = node.set(name, &vec![7; size]))
    };
    assert_eq!(with("mine", 3).guest_property("/avf/untrusted", "mine"), Some(vec![7; 3]));
    for name in ["compatible", "phandle", "linux,phandle", "ibm,phandle", "device_type", "name"] {
        with(name, 4).assert_refused(InvalidFdt, &format!("/avf/untrusted: {name} is not allowed"));
    }
    // The sample has two properties already, and one is an ID of 64 bytes.
    with("large", 32 * 1024 - 64).plan();
    with("large", 32 * 1024 - 63).assert_refused(InvalidFdt, "32768 bytes");
    let many = |count: u32| {
        let add = |node: &mut Node| (2..count).for_each(|n| _ = node.set(&n.to_string(), &[]));
        Vm::crosvm().edit("/avf/untrusted", add)
    };
    many(64).plan();
    many(65).assert_refused(InvalidFdt, "64 properties");
}

#[test]
fn the_host_s_arguments_may_have_8192_bytes_with_their_nul() {
    let with =
        |size| Vm::crosvm().edit("/chosen", |node| _ = node.set_str("bootargs", &" ".repeat(size)));
    assert_eq!(with(8191).guest_property("/chosen", "bootargs").unwrap(), b"panic=-1\0");
    with(8192).assert_refused(InvalidFdt, "more than 8192 bytes");
}

#[test]
fn primecells_have_the_clocks_that_qemu_gives_them() {
    let vm = Vm::qemu();
    let guest = vm.guest_tree();
    for path in ["/pl011", "/pl031"] {
        let clocks = |tree: &Tree| {
            let value = |name| tree.node(path).unwrap().property(name).unwrap().to_vec();
            (value("clock-names"), value("clocks").len())
        };
        assert_eq!(clocks(&guest), clocks(&vm.tree), "{path}");
    }
}
