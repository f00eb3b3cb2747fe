//! Device assignment, against a model of the hypervisor's tokens.

use config_header::Entry;
use dtbo_apply::Tree;
use pvmfw_core::Reason::{InvalidConfigData, InvalidFdt};
use pvmfw_core::{Machine, Refusal};
use test_support::dtc;

use crate::vm::{Tokens, Vm};

const VM_DTBO: &str = r#"/plugin/;
/ {
    host {
        #address-cells = <2>;
        #size-cells = <1>;
        smmu: smmu { #iommu-cells = <1>; android,pvmfw,token = <1 0>; };
        gpu { reg = <0 0xa0000 0x2000>, <0 0xb0000 0x10>; iommus = <&smmu 1>, <&smmu 2>; android,pvmfw,target = <&gpu>; };
        npu { reg = <0 0xc0000 0x1000>; iommus = <&smmu 3>; android,pvmfw,target = <&npu>; };
        slow {
            #address-cells = <1>;
            #size-cells = <1>;
            fan { reg = <0xd0000 4>; android,pvmfw,target = <&fan>; };
        };
    };
};
&{/} {
    gpu: gpu { compatible = "x,gpu"; power = <&rail>; clocks = <&clk>; port { }; };
    npu: npu { compatible = "x,npu"; tables = <&tables>; interrupt-parent = <&intc>; };
    tables: tables { };
};
&{/} {
    pmic {
        supply = <&battery>;
        rail: rail { feeds = <&gpu>; unused { }; };
        spare: spare { };
    };
    battery: battery { };
    bus { fan: fan { compatible = "x,fan"; }; };
};"#;

const PVIOMMUS: &str = r#"
    first: pv1 { compatible = "pkvm,pviommu"; id = <10>; #iommu-cells = <1>; };
    second: pv2 { compatible = "pkvm,pviommu"; id = <20>; #iommu-cells = <1>; };
    pv3 { compatible = "pkvm,pviommu"; id = <30>; #iommu-cells = <1>; };"#;
pub const GPU: &str = r#"gpu@50000000 {
    reg = <0 0x50000000 0 0x2000>, <0 0x50010008 0 0x10>;
    interrupts = <0 40 4>;
    iommus = <&second 6>, <&first 5>;
    compatible = "evil";
    evil;
};"#;
pub const NPU: &str = "npu { reg = <0 0x50020000 0 0x1000>; iommus = <&first 7>; };";
pub const FAN: &str = "bus { fan@9 { reg = <0 9 0 4>; iommus = <1 2 3>; }; };";

fn tokens() -> Tokens {
    Tokens {
        mmio: vec![
            (0x5000_0000, 0x2000, 0xa_0000),
            (0x5001_0008, 0x10, 0xb_0000),
            (0x5002_0000, 0x1000, 0xc_0000),
            (9, 4, 0xd_0000),
        ],
        dma: vec![((10, 5), (1 << 32, 1)), ((20, 6), (1 << 32, 2)), ((10, 7), (1 << 32, 3))],
    }
}

pub fn assigning(devices: &str) -> Vm {
    let vm = Vm { tokens: Some(tokens()), ..Vm::crosvm() };
    vm.blob(Entry::VmDtbo, dtc(VM_DTBO)).host(&format!("{PVIOMMUS} {devices}"))
}

fn cells(tree: &Tree, path: &str, name: &str) -> Vec<u32> {
    let value = tree.node(path).expect(path).property(name).expect(name);
    value.as_chunks().0.iter().copied().map(u32::from_be_bytes).collect()
}

/// The paths in `tree` that a guest without assigned devices does not have.
fn added(tree: &Tree) -> Vec<String> {
    fn paths(node: &dtbo_apply::Node) -> Vec<String> {
        let below = |child: &dtbo_apply::Node| {
            let all = [String::new()].into_iter().chain(paths(child));
            all.map(|path| format!("/{}{path}", child.name())).collect::<Vec<_>>()
        };
        node.children().flat_map(below).collect()
    }
    let plain = paths(Vm::crosvm().guest_tree().root());
    let mut all: Vec<_> =
        paths(tree.root()).into_iter().filter(|path| !plain.contains(path)).collect();
    all.sort();
    all
}

#[test]
fn a_device_brings_what_it_reaches_and_only_three_values_come_from_the_host() {
    let tree = assigning(GPU).guest_tree();
    assert_eq!(added(&tree), ["/battery", "/gpu", "/pmic", "/pmic/rail", "/pviommu0", "/pviommu1"]);
    let names: Vec<_> = tree.node("/gpu").unwrap().properties().map(|(name, _)| name).collect();
    assert_eq!(names, ["compatible", "power", "clocks", "phandle", "reg", "interrupts", "iommus"]);
    assert_eq!(tree.node("/gpu").unwrap().property("compatible").unwrap(), b"x,gpu\0");
    assert_eq!(cells(&tree, "/gpu", "reg"), [0, 0x5000_0000, 0, 0x2000, 0, 0x5001_0008, 0, 0x10]);
    assert_eq!(cells(&tree, "/gpu", "interrupts"), [0, 40, 4]);

    let phandle = |path| cells(&tree, path, "phandle")[0];
    assert_eq!(cells(&tree, "/gpu", "iommus"), [phandle("/pviommu0"), 6, phandle("/pviommu1"), 5]);
    assert_eq!(["/pviommu0", "/pviommu1"].map(|path| cells(&tree, path, "id")[0]), [20, 10]);
    for (path, name, target) in [
        ("/gpu", "power", "/pmic/rail"),
        ("/gpu", "clocks", "/pclk@3M"),
        ("/pmic/rail", "feeds", "/gpu"),
        ("/pmic", "supply", "/battery"),
    ] {
        assert_eq!(cells(&tree, path, name), [phandle(target)]);
    }
    for (label, path) in tree.node("/__symbols__").unwrap().properties() {
        assert!(tree.node(dtbo_apply::as_str(path).unwrap()).is_some(), "{label}");
    }
}

#[test]
fn devices_come_alone_or_together() {
    assert_eq!(assigning("tables { }; battery { };").plan().tree, Vm::crosvm().plan().tree);
    let fan = assigning(FAN).guest_tree();
    assert_eq!(added(&fan), ["/bus", "/bus/fan"]);
    assert_eq!(fan.node("/bus/fan").unwrap().property("iommus"), None);
    let all = assigning(&[GPU, NPU, FAN].concat()).guest_tree();
    assert_eq!(added(&all).len(), 10);
    assert_eq!(cells(&all, "/npu", "iommus")[0], cells(&all, "/gpu", "iommus")[2]);
}

#[test]
fn nothing_is_assigned_without_tokens_a_vm_dtbo_or_its_labels() {
    let plain = Vm::crosvm().plan().tree;
    let (outcome, warnings) = Vm { tokens: None, ..assigning(GPU) }.run();
    assert_eq!(
        (outcome.unwrap().tree, warnings),
        (
            plain.clone(),
            vec!["/gpu@50000000 is dropped: this hypervisor cannot assign devices".into()]
        )
    );
    assert_eq!(assigning(GPU).blob(Entry::VmDtbo, vec![]).plan().tree, plain);
    let mut unlabelled = Tree::parse(&dtc(VM_DTBO)).unwrap();
    unlabelled.root_mut().remove_child("__symbols__").unwrap();
    assert_eq!(
        assigning(GPU).blob(Entry::VmDtbo, unlabelled.to_bytes().unwrap()).plan().tree,
        plain
    );
}

#[test]
fn each_range_must_be_the_physical_one_in_every_granule() {
    for (reg, cause) in [
        ("0 0x50000000 0 0x2000", "fewer ranges"),
        ("0 0x50000000 0 0x2000 0 0x50010008 0 0x10 0 9 0 4", "at most 2 rows"),
        ("0 0x50000000 0 0x1000 0 0x50010008 0 0x10", "must have 0x2000 bytes"),
        ("0xffffffff 0xfffff000 0 0x2000 0 0x50010008 0 0x10", "must have 0x2000 bytes"),
        ("0 0x50020000 0 0x2000 0 0x50010008 0 0x10", "does not confirm the device at 0x50020000"),
        ("0 0x7fbff000 0 0x2000 0 0x50010008 0 0x10", "overlaps RAM or the firmware"),
        ("0 0x8ffff000 0 0x2000 0 0x50010008 0 0x10", "overlaps RAM or the firmware"),
    ] {
        assigning(GPU)
            .host(&format!("gpu {{ reg = <{reg}>; }};"))
            .assert_refused(InvalidFdt, cause);
    }
    let mut half = assigning(GPU);
    half.tokens.as_mut().unwrap().mmio[0].1 = 0x1000;
    half.assert_refused(
        InvalidFdt,
        "/gpu@50000000: the hypervisor does not confirm the device at 0x50001000",
    );
    assert!(Vm { granule: 16384, ..half }.run().0.is_ok());

    let mut straddling = assigning("bus { fan { reg = <0 0xffe 0 4>; }; };");
    straddling.tokens.as_mut().unwrap().mmio.push((0xffe, 2, 0xd_0000));
    straddling.assert_refused(InvalidFdt, "does not confirm the device at 0x1000");
}

#[test]
fn streams_must_match_the_physical_ones_one_to_one() {
    let with = |iommus: &str| assigning(&GPU.replace("<&second 6>, <&first 5>", iommus));
    assert!(with("<&first 5>, <&second 6>").run().0.is_ok());
    with("<&first 5>").assert_refused(InvalidFdt, "fewer streams");
    with("<&first 5>, <&first 5>").assert_refused(InvalidFdt, "does not confirm stream 0x5");
    with("<&first 5>, <&first 7>").assert_refused(InvalidFdt, "does not confirm stream 0x7");
    with("<&first 5>, <&second 9>")
        .assert_refused(InvalidFdt, "does not confirm stream 0x9 of pvIOMMU 0x14");
    with("<&first 5>, <1 6>").assert_refused(InvalidFdt, "a pvIOMMU that iommus names is missing");
    assigning(GPU)
        .host("pv3 { id = <10>; };")
        .assert_refused(InvalidFdt, "another pvIOMMU has this id");
    assigning(GPU)
        .host("pv3 { #iommu-cells = <2>; };")
        .assert_refused(InvalidFdt, "#iommu-cells must be 0x1");
    assigning(GPU)
        .host("gpu { interrupts = <0 1>; };")
        .assert_refused(InvalidFdt, "rows of 3 cells");
}

#[test]
fn a_malformed_vm_dtbo_is_bad_config_data() {
    for (from, to, cause) in [
        ("<&smmu 3>", "<&smmu 2>", "/npu: it shares a stream"),
        ("<&smmu 3>", "<&smmu>", "physical iommus"),
        ("token = <1 0>", "token = <1>", "physical iommus"),
        ("reg = <0xd0000 4>", "reg = <0xd0000 0>", "fan: its physical reg"),
        ("&{/} {\n    gpu", "&{/cpus} {\n    gpu", "targets the root"),
        ("bus { fan:", "bus { #address-cells = <1>; fan:", "its bus must have two cells"),
        ("bus { fan:", "bus { ranges = <0 0 0 1 0 1>; fan:", "not translate"),
    ] {
        assert!(VM_DTBO.contains(from), "{from}");
        assigning(FAN)
            .blob(Entry::VmDtbo, dtc(&VM_DTBO.replace(from, to)))
            .assert_refused(InvalidConfigData, cause);
    }
}

#[test]
fn there_may_be_64_pviommus() {
    let with = |count: u32| {
        let node = |id| {
            format!(r#"p{id} {{ compatible = "pkvm,pviommu"; id = <{id}>; #iommu-cells = <1>; }};"#)
        };
        assigning(GPU).host(&(103..100 + count).map(node).collect::<String>())
    };
    assert_eq!(with(64).guest_tree(), assigning(GPU).guest_tree());
    with(65).assert_refused(InvalidFdt, "more than 64 pvIOMMUs");
}

#[test]
fn all_devices_together_may_have_1024_interrupts() {
    let each = |node: &dyn Fn(usize) -> String| (0..33).map(node).collect::<String>();
    let physical = each(&|n| format!("d{n} {{ reg = <{n} 1>; android,pvmfw,target = <&d{n}>; }};"));
    let assignable = each(&|n| format!("d{n}: d{n} {{ }};"));
    let vm_dtbo = dtc(&format!(
        "/plugin/; / {{ host {{ #address-cells = <1>; #size-cells = <1>; {physical} }}; }};
        &{{/}} {{ {assignable} }};"
    ));
    let with = |last: usize| {
        let devices = each(&|n| {
            let interrupts = "0 40 4 ".repeat(if n < 32 { 32 } else { last });
            format!("d{n} {{ reg = <0 {n} 0 1>; interrupts = <{interrupts}>; }};")
        });
        let tokens = Tokens { mmio: vec![(0, 33, 0)], dma: vec![] };
        let vm = Vm { tokens: Some(tokens), ..Vm::crosvm() };
        vm.blob(Entry::VmDtbo, vm_dtbo.clone()).host(&devices)
    };
    assert_eq!(added(&with(0).guest_tree()).len(), 33);
    with(1).assert_refused(InvalidFdt, "more than 1024 interrupts");
}

#[test]
fn by_default_a_machine_confirms_no_device() {
    struct Bare;
    impl Machine for Bare {
        fn memory(&self, _: std::ops::Range<u64>) -> Result<&[u8], Refusal> {
            unreachable!()
        }
        fn entropy(&self, _: &mut [u8]) -> Result<(), Refusal> {
            unreachable!()
        }
        fn granule(&self) -> u64 {
            4096
        }
        fn warn(&self, _: std::fmt::Arguments<'_>) {}
    }
    assert!(!Bare.can_assign_devices());
    assert_eq!((Bare.mmio_token(0), Bare.dma_token(0, 0)), (None, None));
    assert!(!Bare.confirms_address(0, 0) && !Bare.confirms_stream(0, 0, (0, 0)));
}
