//! What Microdroid needs of its tree.

use config_header::Entry;
use pvmfw_core::Reason::{InvalidConfigData, InvalidFdt};
use test_support::dtc;

use crate::vm::Vm;

const KEY: &str = "secretkeeper_public_key";
const DIGEST: &str = "vendor_hashtree_descriptor_root_digest";

#[test]
fn the_uarts_come_in_the_order_of_their_ttys() {
    let reversed = Vm::crosvm().edit("/", |root| {
        let first = root.remove_child("U6_16550A@3f8").unwrap();
        *root.ensure_child("U6_16550A@3f8") = first;
    });
    let tree = reversed.guest_tree();
    let uarts: Vec<_> =
        tree.root().children().filter_map(|node| node.name().strip_prefix("uart@")).collect();
    assert_eq!(uarts, ["3f8", "2f8", "3e8", "2e8"]);
}

#[test]
fn the_pci_controller_is_called_pci_and_keeps_the_host_s_address() {
    for (address, window) in
        [(0x1_0000, 0x200_0000), (0x7200_0000, 0x7000_0000), (0x2e00_0000, 0x2c00_0000)]
    {
        let vm = Vm::crosvm().edit("/pci", |pci| {
            pci.set_u64s("reg", &[address, 0x100_0000])
                .set_u32s("ranges", &[0x300_0000, 0, window, 0, window, 0, 0x200_0000]);
        });
        let tree = vm.guest_tree();
        assert_eq!(
            tree.root().child("pci").unwrap().property("reg").unwrap()[..8],
            address.to_be_bytes()
        );
    }
}

fn referring(content: &str) -> Vm {
    Vm::crosvm().blob(Entry::ReferenceTree, dtc(&format!("/ {{ {content} }};")))
}

#[test]
fn a_property_passes_only_if_the_reference_tree_has_the_same_value() {
    let known = format!(
        "a: avf {{ {KEY} = [01]; {DIGEST} = [02]; unsent; sub {{ x; }}; }}; firmware {{ android {{ id = [03]; }}; }};"
    );
    let sent = format!(
        "a: avf {{ {KEY} = [01]; {DIGEST} = [02]; unknown; sub {{ x; }}; }}; firmware {{ y; android {{ id = [03]; }}; }};"
    );
    let tree = referring(&known).host(&sent).guest_tree();
    let properties = |path| tree.node(path).unwrap().properties().collect::<Vec<_>>();
    assert_eq!(properties("/avf"), [(KEY, &[1][..]), (DIGEST, &[2])]);
    assert_eq!(
        (properties("/firmware"), properties("/firmware/android")),
        (vec![], vec![("id", &[3][..])])
    );
    assert!(tree.node("/avf/sub").is_none() && tree.node("/avf/untrusted").is_some());

    assert_eq!(referring(&known).plan().tree, Vm::crosvm().plan().tree);
    assert_eq!(Vm::crosvm().host(&sent).plan().tree, Vm::crosvm().plan().tree);
}

#[test]
fn another_value_or_an_unknown_node_is_refused() {
    let vm = referring(&format!("avf {{ {KEY} = [01]; }};"));
    for value in ["[02]", "[0100]", "[]"] {
        vm.clone()
            .host(&format!("avf {{ {KEY} = {value}; }};"))
            .assert_refused(InvalidFdt, "/avf: secretkeeper_public_key differs");
    }
    assert!(vm.clone().host("firmware { android { }; };").run().0.is_ok());
    vm.host("firmware { android { id; }; };")
        .assert_refused(InvalidFdt, "/firmware/android: it has properties");
    Vm::crosvm().blob(Entry::ReferenceTree, vec![1]).assert_refused(InvalidConfigData, "entry 3");
}
