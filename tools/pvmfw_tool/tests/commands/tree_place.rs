//! Where `check --dtb` takes the host's tree to lie.

use serde_json::Value;
use test_support::dtc;

use crate::folder::{self, Folder, PACK, SIGN};

const CHECK: &str = "check --image image --kernel guest";
/// crosvm's tree on Gunyah: the bounce buffers have a fixed place, at the end of RAM.
const GUNYAH: &str = r#"/ { #address-cells = <2>; #size-cells = <2>; interrupt-parent = <&gic>;
    chosen { };
    config { kernel-address = <0x80000000>; kernel-size = <SIZE>; };
    memory { device_type = "memory"; reg = <0 0x80000000 0 0x10000000>; };
    reserved-memory { #address-cells = <2>; #size-cells = <2>; ranges;
        pool { compatible = "restricted-dma-pool"; reg = <0 0x8f800000 0 0x800000>; }; };
    cpus { #address-cells = <1>; #size-cells = <0>;
        cpu@0 { device_type = "cpu"; compatible = "arm,armv8"; reg = <0>; }; };
    gic: intc { compatible = "arm,gic-v3"; interrupt-controller; #interrupt-cells = <3>;
        #address-cells = <2>; #size-cells = <2>;
        reg = <0 0x3fff0000 0 0x10000 0 0x3ffd0000 0 0x20000>; };
    timer { compatible = "arm,armv8-timer"; interrupts = <1 13 0x108 1 14 0x108 1 11 0x108 1 10 0x108>; };
    psci { compatible = "arm,psci-0.2"; method = "hvc"; };
};"#;

fn ready() -> Folder {
    let folder = folder::new();
    folder.run(&format!("{PACK} -o image"));
    folder.run(&format!("{SIGN} -o guest"));
    folder
}

fn check(folder: &Folder, tree: &str, flags: &str) -> Value {
    folder.write("host", &dtc(&tree.replace("SIZE", &folder.read("guest").len().to_string())));
    folder.json(&format!("{CHECK} --dtb host{flags}"))
}

#[test]
fn the_tree_lies_where_crosvm_puts_it() {
    let folder = ready();
    let (pool, kernel) = ("reg = <0 0x8f800000 0 0x800000>", "address = <0x80000000>");
    for (from, to, address) in [
        (pool, pool, 0x8f60_0000u64),
        (pool, "reg = <0 0x8f700000 0 0x900000>", 0x8f40_0000),
        (pool, "size = <0 0x800000>; alignment = <0 0x1000>", 0x8fe0_0000),
        (kernel, "address = <0x80200000>", 0x8000_0000),
        // crosvm writes none of these, so the tree takes one of its places that is free.
        (pool, "reg = <0 0x8f600000 0 0x800000>", 0x8fe0_0000),
        (pool, "reg = <0 0x8f700000 0 0x800000>", 0x8020_0000),
        (kernel, "address = <0x8f600000>", 0x8000_0000),
    ] {
        let facts = check(&folder, &GUNYAH.replace(from, to), "");
        assert_eq!(facts["verdict"], "boot", "{to}: {facts}");
        assert_eq!(facts["tree_address"], address, "{to}");
    }
}

#[test]
fn a_given_address_is_judged_as_the_firmware_would() {
    let folder = ready();
    for (address, code) in [
        (0x8800_0008, None),
        (0x8fe0_0000, Some("range-overlap")),
        (0x9000_0000, Some("range-outside")),
        (0x8800_0004, Some("tree-address")),
        (0, Some("tree-address")),
        (u64::MAX - 7, Some("tree-address")),
    ] {
        let facts = check(&folder, GUNYAH, &format!(" --tree-address {address:#x}"));
        assert_eq!(facts["tree_address"], address);
        assert_eq!((facts["code"].as_str(), facts["verdict"] == "boot"), (code, code.is_none()));
    }
    folder.fails(2, &format!("{CHECK} --tree-address 0x88000000"), "--dtb");
    folder.fails(2, &format!("{CHECK} --dtb host --tree-address end"), "give a number");
}
