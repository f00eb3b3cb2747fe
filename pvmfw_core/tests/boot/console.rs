//! The console that the signer chose, and `panic=-1`.

use config_header::Entry;
use pvmfw_core::{Feature, Platform, Slot};
use test_support::{root_overlay, vector};

use crate::vm::{KEY, Vm, sign};

fn guest(vm: Vm, lines: &[&str], initrd: &str) -> Vm {
    let kernel = sign(
        &KEY,
        |vbmeta| {
            let vbmeta = vbmeta.hash("initrd_normal", b"", b"normal");
            let vbmeta = vbmeta.hash("initrd_debug", b"", b"debug");
            lines.iter().fold(vbmeta, |all, line| all.command_line(line))
        },
        |_| (),
    );
    vm.guest(kernel, Some(initrd.into())).host(r#"chosen { bootargs = ""; };"#)
}

/// Each UART with its status, `stdout-path`, and whether the console stays mapped.
fn console(vm: &Vm) -> (Vec<String>, bool, bool) {
    let tree = vm.guest_tree();
    let is_uart = |name: &str| name.starts_with("uart@") || name.starts_with("pl011@");
    let uarts = tree.root().children().filter(|node| is_uart(node.name())).map(|node| {
        let is_off = node.property("status") == Some(b"disabled\0");
        assert_eq!(node.property("interrupts").is_none(), is_off);
        format!("{}{}", node.name(), if is_off { " disabled" } else { "" })
    });
    let has_path = vm.guest_property("/chosen", "stdout-path").is_some();
    (uarts.collect(), has_path, vm.plan().keeps_console)
}

fn bootargs(vm: &Vm) -> String {
    let line = String::from_utf8(vm.guest_property("/chosen", "bootargs").unwrap()).unwrap();
    line.trim_end_matches('\0').into()
}

#[test]
fn a_guest_without_a_full_console_has_no_uart_to_read_from() {
    for (vm, first, count) in [(Vm::crosvm(), "uart@3f8", 4), (Vm::qemu(), "pl011@9000000", 1)] {
        let with = |line| guest(vm.clone(), &[line, "ro"], "normal");
        assert_eq!(console(&with("pvmfw.console=none a")), (vec![], false, false));
        let log = with("pvmfw.console=log a");
        assert_eq!(console(&log), (vec![format!("{first} disabled")], true, true));
        assert_eq!(bootargs(&log), "panic=-1 pvmfw.console=log a ro");
        for line in ["a pvmfw.console=none", "pvmfw.console=nonesuch"] {
            let (uarts, has_path, is_kept) = console(&with(line));
            assert_eq!((uarts.len(), &*uarts[0], has_path, is_kept), (count, first, true, false));
        }
    }
}

#[test]
fn neither_the_host_nor_the_overlay_brings_a_uart_back() {
    let log = guest(Vm::crosvm(), &["pvmfw.console=log"], "normal");
    let enabling = root_overlay(r#"uart@3f8 { status = "okay"; }; uart@2f8 { status = "okay"; };"#);
    assert_eq!(console(&log.clone().blob(Entry::Overlay, enabling)).0, ["uart@3f8 disabled"]);
    let host = log.clone().host(r#"chosen { bootargs = "pvmfw.console=full console=ttyS1"; };"#);
    assert_eq!((console(&host), bootargs(&host)), (console(&log), bootargs(&log)));
    assert_eq!(console(&log.without("/", "U6_16550A@3f8")), (vec![], false, true));
}

#[test]
fn a_debug_initrd_gets_a_full_console_and_none_of_its_arguments() {
    let full = guest(Vm::crosvm(), &["ro", "quiet"], "debug");
    assert_eq!((console(&full).0.len(), &*bootargs(&full)), (4, "ro quiet"));
    for first in ["pvmfw.console=none a b", "pvmfw.console=log"] {
        let debug = guest(Vm::crosvm(), &[first, "ro", "quiet"], "debug");
        assert_eq!((console(&debug), bootargs(&debug)), (console(&full), bootargs(&full)));
        assert_eq!(bootargs(&guest(Vm::crosvm(), &[first], "debug")), "");
    }
}

#[test]
fn a_guest_gets_the_panic_argument_from_a_host_that_gives_no_arguments() {
    let vm = guest(Vm::crosvm(), &["ro"], "normal").without("/chosen", "bootargs");
    assert_eq!(bootargs(&vm), "panic=-1 ro");
}

#[test]
fn an_older_image_has_no_features_and_new_settings_change_none() {
    assert_eq!((Slot::FEATURES_OFFSET, Slot::FEATURES), (52, 127));
    let mut image = vector("frozen/image-1.4.img");
    let all = [Feature::Console, Feature::PanicArgument, Feature::MixedEntropy];
    for (word, expected) in
        [(0, [false; 3]), (1, [true, false, false]), (2, [false, true, false]), (7, [true; 3])]
    {
        image[52] |= word;
        Slot::new(Platform::Crosvm, b"key").write(&mut image).unwrap();
        assert_eq!(all.map(|feature| Slot::has_feature(&image, feature).unwrap()), expected);
        image[52] = 0;
    }
}
