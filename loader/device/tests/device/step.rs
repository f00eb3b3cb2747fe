//! The limits of the pvmfw step, which the loader's own images never reach.

use bcc_handover::{Firmware, Handover, Mode};
use dtbo_apply::Tree;
use pvmfw_step::{ALIGNMENT, Entries, Error, MAX_REGION, Step};
use test_support::{dtc, vector};

const ADDRESS: u64 = 0x8000_0000;

/// Takes the step with a region of 64 KiB, where the host's tree reserves one page at `reserved`.
fn take(overlay: &[u8], reserved: u64) -> Result<usize, Error> {
    let (bytes, mut entries) = (vector("dice/ed25519-normal.bcc"), Entries::default());
    let (own, stage) = (Handover::verify(&bytes).unwrap(), Firmware::default().stage(Mode::Normal));
    let tree = dtc(&format!(
        "/memreserve/ {reserved:#x} 0x1000; / {{ #address-cells = <2>; #size-cells = <2>; }};"
    ));
    entries.overlay = overlay;
    let step = Step { own: &own, stage: &stage, firmware_size: 4096, entries };
    Ok(step.run(&mut vec![0; ALIGNMENT], ADDRESS, Tree::parse(&tree).unwrap())?.region_size)
}

#[test]
fn a_reserved_range_may_touch_the_region_and_not_overlap_it() {
    let end = ADDRESS + ALIGNMENT as u64;
    for (touching, overlapping) in [(ADDRESS - 0x1000, ADDRESS - 0xfff), (end, end - 1)] {
        assert_eq!(take(&[], touching).unwrap(), ALIGNMENT);
        assert!(matches!(take(&[], overlapping), Err(Error::Overlap(_))));
    }
}

#[test]
fn an_entry_that_no_region_could_hold_is_not_parsed() {
    assert!(matches!(take(&vec![0; MAX_REGION], 0), Err(Error::Entry(..))));
    assert!(matches!(take(&vec![0; MAX_REGION + 1], 0), Err(Error::Size)));
}
