//! A whole boot for each changed bit. The places that may pass are those of docs/assurance.md.

use std::ops::Range;

use bcc_handover::Handover;
use config_header::{Builder, Version};
use dtbo_apply::Tree;
use pvmfw_core::Plan;
use test_support::vector;

use crate::vm::Vm;

/// How a plan differs from the one for the unchanged input.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Effect {
    None,
    /// The guest's chain has the changed bit too. Its keys and its secrets are the same.
    Spelling,
    OtherSeal,
}

fn effect(plan: &Plan, honest: &Plan) -> Effect {
    let rest = |plan: &Plan| (plan.entry, plan.zero.clone(), plan.debuggable);
    assert!(rest(plan) == rest(honest));
    if plan.handover == honest.handover {
        assert!(plan.tree == honest.tree);
        return Effect::None;
    }
    let [ours, theirs] = [plan, honest].map(|plan| Handover::verify(&plan.handover).unwrap());
    assert_eq!(ours.cdi_attest(), theirs.cdi_attest());
    assert_eq!((ours.root_key(), ours.certificates()), (theirs.root_key(), theirs.certificates()));
    if ours.cdi_seal() == theirs.cdi_seal() {
        assert!(plan.tree == honest.tree);
        return Effect::Spelling;
    }
    // The seeds come from the loader's CDI_seal too.
    let without_seeds = |plan: &Plan| {
        let mut tree = Tree::parse(&plan.tree).unwrap();
        tree.node_mut("/chosen").unwrap().remove_property("kaslr-seed").remove_property("rng-seed");
        tree
    };
    assert!(without_seeds(plan) == without_seeds(honest));
    Effect::OtherSeal
}

/// `boot` flips one bit. It may pass only in the listed bytes, and must pass somewhere in each.
fn flip_each(
    bytes: Range<usize>,
    listed: &[(Range<usize>, Effect)],
    mut boot: impl FnMut(usize, u8) -> Option<Effect>,
) {
    let mut unused: Vec<_> = listed.iter().collect();
    for (byte, bit) in bytes.flat_map(|byte| (0..8).map(move |bit| (byte, bit))) {
        let Some(effect) = boot(byte, 1 << bit) else { continue };
        let row = listed.iter().find(|row| row.0.contains(&byte) && row.1 == effect);
        assert!(row.is_some(), "bit {bit} of byte {byte} passes, with effect {effect:?}");
        unused.retain(|other| Some(*other) != row);
    }
    assert!(unused.is_empty(), "{unused:?}");
}

#[test]
fn each_bit_of_a_vbmeta_and_of_its_footer_counts_or_is_listed() {
    let mut vm = Vm::qemu();
    let (config, tree, honest) = (vm.config(), vm.tree.to_bytes().unwrap(), vm.plan());
    let size = vm.kernel.len();
    let vbmeta = avb::Footer::locate(&vm.kernel, size as u64).unwrap();
    let (vbmeta, footer) = (vbmeta.start as usize..vbmeta.end as usize, size - 64);
    let mut boot = |byte: usize, bit| {
        vm.kernel[byte] ^= bit;
        let found = vm.run_with(&config, &tree).0.ok().map(|plan| effect(&plan, &honest));
        vm.kernel[byte] ^= bit;
        found
    };

    let padding = vbmeta.start + 256 + 32 + 256..vbmeta.start + 256 + 320;
    flip_each(vbmeta, &[(padding, Effect::None)], &mut boot);
    let (minor, original_size, vbmeta_size, reserved) = (8..12, 12..20, 34..36, 36..64);
    let listed = [minor, original_size, vbmeta_size, reserved]
        .map(|field| (footer + field.start..footer + field.end, Effect::None));
    flip_each(footer..size, &listed, &mut boot);
}

#[test]
fn each_bit_of_config_data_and_of_its_handover_counts_or_is_listed() {
    const HANDOVER: usize = 16 + 7 * 8;
    let (vm, handover) = (Vm::qemu(), vector("dice/ed25519-normal.bcc"));
    let (tree, honest) = (vm.tree.to_bytes().unwrap(), vm.plan());
    let mut config = Builder::new(&handover).version(Version::LATEST).build().unwrap();
    let size = config.len();
    // As in the firmware, more memory follows.
    config.resize(1 << 20, 0);

    let (minor, total_size, flags) = (4..6, 8..11, 12..16);
    let absent_offsets = (1..7).map(|entry| 16 + 8 * entry..20 + 8 * entry);
    let ignored = [minor, total_size, flags, HANDOVER + handover.len()..size];
    let mut listed: Vec<_> =
        ignored.into_iter().chain(absent_offsets).map(|it| (it, Effect::None)).collect();
    let (cdi_seal, algorithm_label, operations) = (39..71, 76..77, 78..81);
    for (field, effect) in [
        (cdi_seal, Effect::OtherSeal),
        (algorithm_label, Effect::Spelling),
        (operations, Effect::Spelling),
    ] {
        listed.push((HANDOVER + field.start..HANDOVER + field.end, effect));
    }
    flip_each(0..size, &listed, |byte, bit| {
        config[byte] ^= bit;
        let found = vm.run_with(&config, &tree).0.ok().map(|plan| effect(&plan, &honest));
        config[byte] ^= bit;
        found
    });
}
