//! `check` on a host that assigns devices.

use serde_json::Value;
use test_support::{decompile, dtc, root_overlay};

use crate::folder::{self, Folder, PACK, SIGN};

pub const VM_DTBO: &str = r#"/plugin/;
/ { host { #address-cells = <2>; #size-cells = <2>;
    smmu: smmu { #iommu-cells = <1>; android,pvmfw,token = <1 0>; };
    gpu { reg = <0 0xa0000 0 0x2000>; iommus = <&smmu 1>, <&smmu 2>; android,pvmfw,target = <&gpu>; };
    fan { reg = <0 0xd0010 0 4>; android,pvmfw,target = <&fan>; };
    led { reg = <0 0xd0020 0 4>; android,pvmfw,target = <&led>; };
    huge { reg = <0x100 0 0x100 0>; android,pvmfw,target = <&huge>; };
}; };
&{/} { gpu: gpu { compatible = "x,gpu"; }; fan: fan { }; led: led { }; huge: huge { }; };"#;

const HOST: &str = r#"
    pviommu0 { compatible = "pkvm,pviommu"; id = <3>; #iommu-cells = <1>; };
    pv: pviommu1 { compatible = "pkvm,pviommu"; id = <4>; #iommu-cells = <1>; };
    gpu@50000000 { reg = <0 0x50000000 0 0x2000>; iommus = <&pv 6>, <&pv 5>; };
    fan { reg = <0 0x50010010 0 4>; };
    led { reg = <0 0x50010020 0 4>; };"#;
const CHECK: &str = "check --image image --kernel guest --overlay host";

fn ready() -> Folder {
    let folder = folder::new();
    folder.write("devices", &dtc(VM_DTBO));
    folder.run(&format!("{PACK} --vm-dtbo devices -o image"));
    folder.run(&format!("{SIGN} -o guest"));
    folder
}

fn check(folder: &Folder, host: &str, flags: &str) -> Value {
    folder.write("host", &root_overlay(host));
    folder.json(&format!("{CHECK} {flags}"))
}

#[test]
fn devices_reach_the_guest_s_tree_only_if_tokens_are_assumed() {
    let folder = ready();
    for (flag, is_assumed) in [("", false), (" --assume-tokens", true)] {
        let facts = check(&folder, HOST, &format!("--out-dtb tree{flag}"));
        assert_eq!(facts["verdict"], "boot", "{facts}");
        assert_eq!(facts["tokens_assumed"], is_assumed);
        assert_eq!(decompile(&folder.read("tree")).contains("x,gpu"), is_assumed);
        let dropped = facts["dropped"]["nodes"].to_string();
        let is_dropped = ["/gpu", "/fan", "/pviommu1", "/pviommu0"].map(|it| dropped.contains(it));
        assert_eq!(is_dropped, [!is_assumed, !is_assumed, !is_assumed, true], "{dropped}");
    }
    let notes = String::from_utf8(folder.call(CHECK).stderr).unwrap();
    assert!(notes.contains("give --assume-tokens"), "{notes}");
}

#[test]
fn what_no_honest_hypervisor_would_confirm_is_refused() {
    let folder = ready();
    for (from, to, cause) in [
        ("0x50010010", "0x50010014", "does not confirm the device at 0x50010014"),
        // In a page of the GPU's, and apart from the fan, whose physical page it shares.
        ("0x50010010", "0x50001010", "does not confirm the device at 0x50001010"),
        ("0x50010020", "0x50020020", "does not confirm the device at 0x50020020"),
        (" 5>", " 6>", "does not confirm stream 0x6"),
        ("0 0x2000", "0 0x1000", "must have 0x2000 bytes"),
        ("0 0x50000000", "0 0x80000000", "overlaps RAM"),
    ] {
        let facts = check(&folder, &HOST.replace(from, to), "--assume-tokens");
        assert!(facts["cause"].as_str().is_some_and(|it| it.contains(cause)), "{cause}: {facts}");
    }
}

#[test]
fn a_device_of_any_size_gets_an_answer() {
    let folder = ready();
    folder.write("host", &root_overlay("huge { reg = <0x10 0 0x100 0>; };"));
    folder.fails(1, &format!("{CHECK} --assume-tokens"), "16 GiB of devices at most");
}
