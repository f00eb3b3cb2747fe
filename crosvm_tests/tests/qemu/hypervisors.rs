//! The real image over a model hypervisor at EL2, for what no real one here can show.

use avb::HashAlgorithm;
use config_header::Entry;
use crosvm_tests::{Outcome, PKVM, PROBE, Vm, sign};
use linker::BOUNCE;
use test_support::vector;

use crate::disk::{Disk, boot, plain_guest};
use crate::vm;

const GENIEZONE: &str = "uid = <0xd04e137e 0x8d48823b 0xc169ee8c 0xe7db1192>; granule = <4096>;";
pub const GUNYAH: &str = "uid = <0xcd8fd5c1 0xdb5f53a4 0x36ce6592 0x145f3d67>;";

const PROBES: &str = "call 2 0x0 | call 5 0x0 | call 6 0x0";
const MAP: &str = "call 7 0x9000000";
const UNMAP: &str = "call 8 0x9000000";
const VERIFIED: &str = "the guest is verified";

/// The model's lines and the firmware's, in order, joined by bars.
fn transcript(vm: Vm, model: &str) -> String {
    let console = over(vm, model).console;

    let prefixes = [
        "model: ",
        "pvmfw: ",
        concat!("version ", env!("CARGO_PKG_VERSION"), ", platform qemu-virt, "),
    ];
    let strip = |line| {
        prefixes.iter().fold(line, |line: &str, prefix| line.strip_prefix(prefix).unwrap_or(line))
    };
    console.lines().map(strip).collect::<Vec<_>>().join(" | ")
}

fn forged() -> Vm {
    let mut vm = vm();
    vm.kernel = vector("guest/kernel-flipped.img");
    vm
}

fn over(vm: Vm, model: &str) -> Outcome {
    vm.over_model(model).run()
}

#[test]
fn under_a_guard_the_console_is_mapped_before_its_first_use_and_unmapped_after_its_last() {
    for (model, name) in [(PKVM, "pKVM"), (GENIEZONE, "GenieZone")] {
        let expected =
            format!("{PROBES} | {MAP} | {VERIFIED} | {UNMAP} | power off, console unmapped");
        assert_eq!(transcript(vm(), model), expected);
        let refused = transcript(forged(), model);
        assert!(
            refused.starts_with(&format!("{PROBES} | {MAP} | hypervisor {name} | code")),
            "{refused}"
        );
    }
}

#[test]
fn a_debuggable_guest_can_print_without_mapping_the_console_itself() {
    let printing = |descriptor| {
        let mut vm = vm();
        vm.kernel =
            sign(PROBE, HashAlgorithm::Sha256, |vbmeta| vbmeta.hash(descriptor, b"", b"initrd"));
        vm.initrd = Some(b"initrd".into());
        transcript(vm, PKVM)
    };
    let (normal, debuggable) = (printing("initrd_normal"), printing("initrd_debug"));
    assert!(
        normal.ends_with("the VM touched a device that is not mapped, console unmapped"),
        "{normal}"
    );
    assert!(
        debuggable.contains("debuggable | nanoseconds")
            && debuggable.ends_with("power off, console mapped")
    );
}

#[test]
fn a_guest_with_a_log_for_a_console_keeps_it_mapped_and_one_with_none_does_not() {
    for (line, ending) in [("pvmfw.console=log", "mapped"), ("pvmfw.console=none", "unmapped")] {
        let mut vm = vm();
        vm.kernel = sign(PROBE, HashAlgorithm::Sha256, |vbmeta| vbmeta.command_line(line));
        let transcript = transcript(vm, PKVM);
        assert!(transcript.ends_with(&format!("console {ending}")), "{transcript}");
        for part in ["nanoseconds", "hypervisor pKVM"] {
            assert_eq!(transcript.contains(part), ending == "mapped", "{transcript}");
        }
    }
}

#[test]
fn without_a_guard_nothing_is_mapped() {
    let ending = format!("{VERIFIED} | power off, console mapped");
    assert_eq!(transcript(vm(), &format!("{GENIEZONE} no-guard;")), format!("{PROBES} | {ending}"));
    assert_eq!(transcript(vm(), &format!("{GUNYAH} no-guard;")), ending);
}

#[test]
fn on_gunyah_the_console_s_range_is_added_first_and_removed_only_if_it_was_ours() {
    let start = format!("add 0x9000000 | {VERIFIED}");
    assert_eq!(
        transcript(vm(), GUNYAH),
        format!("{start} | remove 0x9000000 | power off, console unmapped")
    );
    assert_eq!(
        transcript(vm(), &format!("{GUNYAH} default-range;")),
        format!("{start} | power off, console mapped")
    );
}

#[test]
fn a_refusal_gets_through_the_guard() {
    assert!(transcript(forged(), GUNYAH).contains(" | hypervisor Gunyah | "));
    for (vm, model, cause) in [
        (forged(), GUNYAH.into(), "signed digest | PVM_FIRMWARE_PAYLOAD_VERIFICATION_FAILED"),
        (forged(), PKVM.into(), "signed digest | PVM_FIRMWARE_PAYLOAD_VERIFICATION_FAILED"),
        (
            vm().host("memory { reg = <0 0x80000000 0 0x3fff000>; };"),
            PKVM.into(),
            "aligned to 16384 bytes | PVM_FIRMWARE_INVALID_FDT",
        ),
        (
            vm(),
            format!("{PKVM} dry-trng;"),
            "the SMCCC TRNG gave nothing in 100000 attempts | PVM_FIRMWARE_INTERNAL_ERROR",
        ),
    ] {
        let transcript = transcript(vm, &model);
        assert!(transcript.ends_with(&format!("{cause} | reset, console mapped")), "{transcript}");
    }
}

#[test]
fn a_disk_is_reached_through_one_shared_granule_and_nothing_stays_open() {
    let disk = Disk::new();
    let (share, unshare) =
        (format!("call 3 {:#x}", BOUNCE.start), format!("call 4 {:#x}", BOUNCE.start));
    let expected = format!(
        "{PROBES} | {MAP} | {share} | {VERIFIED} | {unshare} | {UNMAP} | power off, console unmapped"
    );
    assert_eq!(transcript(disk.attach(plain_guest()), PKVM), expected);
    assert!(!boot(&disk.attach(plain_guest())).1);
}

#[test]
fn on_gunyah_the_bounce_buffers_are_in_the_host_s_pool() {
    let disk = Disk::new();
    let pool = r#"reserved-memory { #address-cells = <2>; #size-cells = <2>;
        pool { compatible = "restricted-dma-pool"; reg = <0 0x82000000 0 0x100000>; }; };"#;
    // QEMU's PCI configuration space has more pages than Gunyah has ranges, and lies above the
    // default one.
    for (setting, console) in [("", "unmapped"), ("default-range;", "mapped")] {
        let outcome = over(disk.attach(plain_guest()).host(pool), &format!("{GUNYAH} {setting}"));
        let (text, ending) = (outcome.console.trim_end(), format!("power off, console {console}"));
        assert!(text.contains(VERIFIED) && text.ends_with(&ending), "{text}");
        // The device counts its answers at the start of the second page.
        assert_ne!(outcome.memory(0x8200_1002..0x8200_1004), [0, 0]);
    }
    assert!(
        transcript(disk.attach(plain_guest()), GUNYAH)
            .contains("code: hypercall-failed | refused: a disk needs a bounce buffer pool")
    );
}

#[test]
fn an_assigned_device_needs_the_hypervisor_s_tokens() {
    let vm_dtbo = test_support::dtc(
        r#"/plugin/; / { host { #address-cells = <2>; #size-cells = <1>;
            iommu: iommu { #iommu-cells = <1>; android,pvmfw,token = <1 4>; };
            gpu { reg = <1 0xc000000 0x8000>; iommus = <&iommu 8>; android,pvmfw,target = <&gpu>; };
            fan { reg = <1 0xc007ff0 0x20>; android,pvmfw,target = <&fan>; };
            led { reg = <0 0xd000010 4>; android,pvmfw,target = <&led>; };
        }; }; &{/} { gpu: gpu { compatible = "x,gpu"; }; fan: fan { }; led: led { }; };"#,
    );
    let assigned = |address: &str, stream: u32| {
        vm().blobs(&[(Entry::VmDtbo, &vm_dtbo)]).host(&format!(
            r#"pv: pv {{ compatible = "pkvm,pviommu"; id = <4>; #iommu-cells = <1>; }};
            gpu {{ reg = <0 {address} 0 0x8000>; iommus = <&pv {stream}>; }};"#
        ))
    };
    // The fan starts inside a granule, which it shares with the GPU.
    let outcome = over(assigned("0xc000000", 7).host("fan { reg = <0 0xc007ff0 0 0x20>; };"), PKVM);
    let (tree, text) = (outcome.tree(), outcome.console.trim_end());
    assert!(text.contains(VERIFIED) && text.ends_with("power off, console unmapped"), "{text}");
    assert!(tree.node("/fan").is_some());
    assert_eq!(tree.node("/gpu").unwrap().property("compatible").unwrap(), b"x,gpu\0");
    assert!(
        transcript(assigned("0xc004000", 7), PKVM)
            .contains("does not confirm the device at 0xc004000")
    );
    assert!(transcript(assigned("0xc000000", 8), PKVM).contains("does not confirm stream 0x8"));
    let outcome = over(assigned("0xc000000", 7), GENIEZONE);
    assert!(outcome.console.contains("/gpu is dropped") && outcome.tree().node("/gpu").is_none());

    for (address, expected) in [("0xd000010", VERIFIED), ("0xd001010", "does not confirm")] {
        let led = format!("led {{ reg = <0 {address} 0 4>; }};");
        let text = transcript(vm().blobs(&[(Entry::VmDtbo, &vm_dtbo)]).host(&led), GUNYAH);
        assert!(text.contains(expected) && !text.contains("dropped"), "{text}");
    }
}
