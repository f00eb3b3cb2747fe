//! `libpvmfw_step.a`, as a bootloader in C links and calls it.

use bcc_handover::{Firmware, Handover, Mode};
use config_header::{Config, Entry, offset_after};
use dtbo_apply::Tree;
use test_support::{Folder, decompile, dtc, root_overlay, vector};

const RAM: usize = 0x4000_0000;
/// The offsets in RAM of what `step.c` calls so.
const REGION: usize = 0x200_0000;
const TREE: usize = 0x220_0000;
const REGISTERS: usize = 0x240_0000;
const SCRATCH: usize = 0x270_0001;

/// A host's tree of 400 KiB in small nodes, and with the deepest path that there may be.
fn host_tree() -> Vec<u8> {
    let pins: String = (0..200)
        .map(|n| format!("pin{n} {{ pins = \"gpio\"; a = <{n}>; b; c = <1>; }};"))
        .collect();
    let groups: String = (0..25).map(|n| format!("group{n} {{ {pins} }};")).collect();
    let deep = "deep {".repeat(63) + &"};".repeat(63);
    let cells = "#address-cells = <2>; #size-cells = <2>;";
    dtc(&format!("/memreserve/ 0x50001000 16; / {{ {cells} {groups} {deep} }};"))
}

/// Builds `step.c` with these `flags`, and runs it on the `inputs`. Returns its console, and its RAM.
fn run(flags: &str, inputs: [&[u8]; 6]) -> (String, Vec<u8>) {
    let folder = Folder::of(env!("CARGO_BIN_EXE_device-under-test"));
    folder.run("bring-up -o board");
    folder.write("step.c", include_bytes!("step.c"));
    let mut ram = vec![0; 64 << 20];
    for (number, input) in inputs.into_iter().enumerate() {
        let sized = [&input.len().to_le_bytes(), input].concat();
        ram[(16 + 2 * number) << 20..][..sized.len()].copy_from_slice(&sized);
    }
    ram[SCRATCH - 4096..][..8192].fill(0xaa);
    folder.write("ram", &ram);
    let console = folder.shell(&format!(
        "aarch64-linux-gnu-gcc -Wall -Wextra -Werror -O2 -ffreestanding -mgeneral-regs-only \
         -mstrict-align -static -nostdlib -Iboard -Wl,--gc-sections,-Ttext-segment=0x40400000 {flags} \
         step.c board/libpvmfw_step.a -o loader
        timeout 600 qemu-system-aarch64 -machine virt,memory-backend=m -cpu cortex-a72 -m 64 \
         -object memory-backend-file,id=m,share=on,size=64M,mem-path=ram -nographic -nic none \
         -kernel loader"
    ));
    (String::from_utf8(console).unwrap(), folder.read("ram"))
}

fn word(ram: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(*ram[at..].first_chunk().unwrap())
}

#[test]
fn a_guest_boots_on_what_it_writes_and_nothing_else_is_left_behind() {
    let overlay = root_overlay("from-the-bootloader;");
    let reference = dtc("/ { avf { secretkeeper_public_key = [01 02]; }; };");
    for chain in ["ed25519", "p384"] {
        let (own, mut vm) = (vector(&format!("dice/{chain}-normal.bcc")), crate::vm());
        let (console, ram) = run("", [&own, &vm.binary, &host_tree(), &overlay, &[], &reference]);
        assert_eq!(console, "right: ok: \n");
        let region = &ram[REGION..][..word(&ram, REGISTERS + 8 * 31) as usize];
        let config =
            Config::parse(&region[offset_after(vm.binary.len() as u32) as usize..]).unwrap();
        assert_eq!(
            (config.get(Entry::VmDtbo), config.get(Entry::ReferenceTree)),
            (None, Some(&reference[..]))
        );

        let mut firmware = Firmware::default();
        (firmware.security_version, firmware.is_resettable, firmware.rkp_marker) = (4, true, true);
        firmware.stored_indexes = [("vbmeta".into(), 7), ("bl1".into(), 2)].into();
        let (mut stage, own) = (firmware.stage(Mode::Normal), Handover::verify(&own).unwrap());
        (stage.code[0], stage.authority[0], stage.hidden[0]) = (1, 2, 3);
        assert_eq!(config.handover(), &own.derive(&stage).unwrap()[..]);

        let source: String = decompile(&Tree::parse(&ram[TREE..]).unwrap().to_bytes().unwrap());
        let source = source.split_whitespace().collect::<Vec<_>>().join(" ");
        let node = format!(
            "pkvm_guest_firmware {{ compatible = \"linux,pkvm-guest-firmware-memory\"; \
             reg = <0x00 {:#x} 0x00 {:#x}>; no-map; }};",
            RAM + REGION,
            region.len()
        );
        assert!(source.contains(&node) && source.contains("avf { reference { avf { secretkeeper"));

        // The caller's own secrets are nowhere, and pvmfw's are only in the region.
        let new = Handover::verify(config.handover()).unwrap();
        let count = |secret: &[u8; 32]| memchr::memmem::find_iter(&ram, &secret[8..24]).count();
        assert_eq!(
            [own.cdi_attest(), own.cdi_seal(), new.cdi_attest(), new.cdi_seal()].map(count),
            [0, 0, 1, 1]
        );
        assert_eq!(ram[SCRATCH - 4096..SCRATCH], [0xaa; 4096]);
        let register = |n: usize| word(&ram, REGISTERS + 8 * n);
        assert!((18..30).all(|n| register(n) == n as u64));
        for n in 0..32 {
            let kept = if (8..16).contains(&n) { u64::from_le_bytes([n as u8; 8]) } else { 0 };
            assert_eq!([register(32 + 2 * n), register(33 + 2 * n)], [kept, 0], "v{n}");
        }

        vm = vm.host("avf { secretkeeper_public_key = [01 02]; };");
        (vm.binary, vm.config) = (region.into(), vec![]);
        let outcome = vm.guest(crosvm_tests::PROBE, None).run_as_checked().booted();
        let tree = outcome.tree();
        assert!(tree.root().property("from-the-bootloader").is_some());
        assert_eq!(
            tree.node("/avf").unwrap().property("secretkeeper_public_key"),
            Some(&[1, 2][..])
        );
        let next = outcome.handover();
        let next = Handover::verify(&next).unwrap();
        assert_eq!(next.root_key(), own.root_key());
        assert_eq!(
            next.certificates()[own.certificates().len()].stored_indexes(),
            Some(firmware.stored_indexes)
        );
    }
}

#[test]
fn each_mistake_is_named_and_leaves_no_secret_and_the_tree_as_it_was() {
    let (own, overlay) = (vector("dice/ed25519-normal.bcc"), root_overlay("a;"));
    let (console, _) = run("-DMISTAKES", [&own, &[7; 5000], &host_tree(), &overlay, &[], &[]]);
    let expected = [
        "step.version = 2: call:  NOT WIPED",
        "step.mode = 0: call: the mode is unknown",
        "step.flags = 4: call: a flag is unknown",
        "step.stored_index_count = 65: call: there are more than 64 stored indexes",
        "stored[1].name = \"vbmeta\": call: two stored indexes have one name",
        "stored[1].name = 0: call: a stored index has no valid name",
        "step.overlay.data = 0: call: a buffer is NULL, or wraps",
        "step.overlay.data = TREE: call: two buffers overlap",
        "step.firmware.size = 0: call: pvmfw with its config data must have 1 byte to 2 MiB",
        "step.region_address += 4096: call: pvmfw's address 0x42001000 is not a multiple of 64 KiB",
        "HANDOVER[step.handover.size - 1] ^= 1: handover: the handover: ",
        "step.vm_dtbo = input(FIRMWARE): entry: ",
        "step.tree.size = 100: tree: the device tree: ",
        "step.region_address = 0x50000000: tree: the device tree reserves 0x50001000..0x50001010",
        "step.region.size = input(FIRMWARE).size: room: pvmfw with its config data needs 65536 bytes",
        "step.tree.size = input(HOST_TREE).size: room: the device tree needs ",
        "step.scratch.size = 0x10000: room: the scratch memory has less than 512 KiB",
        "step.scratch.size = 0x80000: room: the scratch memory is too small",
        "right: ok: ",
    ];
    assert_eq!(console.lines().count(), expected.len(), "{console}");
    assert!(
        console.lines().zip(expected).all(|(line, start)| line.starts_with(start)),
        "{console}"
    );
    assert!(console.matches("NOT WIPED").count() == 1 && !console.contains("CHANGED"), "{console}");
}
