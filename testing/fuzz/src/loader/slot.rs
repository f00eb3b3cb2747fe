//! A device's boot from the ROM to Linux, with one image replaced; and some of its parsers alone,
//! which is quicker.

use std::cell::RefCell;
use std::ops::Range;

use dtbo_apply::{Node, Tree};
use file_formats::android;
use loader_core::bl2::{self, Machine, Outcome, Plan, Platform};
use loader_core::board::{Driver, Lifecycle};
use loader_core::disk::{Drive, Source};
use loader_core::early::{self, Handoff, Target};
use loader_core::images::{self, Boot, Identity, VendorBoot};
use loader_core::misc::Request;

use super::release::{self, DISK};
use crate::input::{padded, put, words};
use crate::signing::{resign_all, signed_part};
use crate::{assert_apart, packing};

/// The first byte chooses one of these. `tree` is the firmware's, and the last three run alone.
const KINDS: [&str; 11] = [
    "bootloader",
    "vbmeta",
    "boot",
    "vendor_boot",
    "dtbo",
    "pvmfw",
    "recovery",
    "tree",
    "kernel",
    "image",
    "handoff",
];
const UNLOCKED: u8 = 1;
const RESIGN: u8 = 2;

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = vec![0; 5 << 20].into();
}

pub fn run(data: &[u8]) -> bool {
    let [kind, options, bytes @ ..] = data else { return false };
    BUFFER.with_borrow_mut(|buffer| match KINDS[usize::from(*kind) % KINDS.len()] {
        "kernel" => images::place(bytes, &mut buffer[..1 << 16])
            .inspect(|place| assert_eq!(&buffer[place.clone()][56..60], b"ARM\x64"))
            .is_ok(),
        "image" => {
            Boot::parse(bytes).is_ok()
                | VendorBoot::parse(bytes).is_ok()
                | images::overlays(bytes, 0).is_ok()
                | choose_tree(bytes)
        }
        "handoff" => Handoff::parse(bytes).inspect(|it| assert_eq!(*it.to_bytes(), bytes)).is_ok(),
        name => boot(name, *options, bytes, buffer).is_some(),
    })
}

/// A board's tree from a table, or from trees end to end, and then as the firmware's.
fn choose_tree(bytes: &[u8]) -> bool {
    let board = Identity::new(Node::default().set_str("compatible", "board"), 0);
    let Ok(tree) = images::base_tree(bytes, &board, &|_| ()) else { return false };
    let mut machine = Machine::default();
    machine.ram.push(0x1000..0x9000);
    machine.reserved.extend([0x2000..0x3000, 0x1_0000_0000..0x1_0000_1000]);
    machine.describe(&tree.to_bytes().unwrap()).is_ok()
}

fn boot(name: &str, options: u8, bytes: &[u8], buffer: &mut [u8]) -> Option<()> {
    let (mut disk, mut image) = (DISK.clone(), bytes.to_vec());
    let mut drive = Drive::open(&mut disk).unwrap();
    if options & RESIGN != 0 {
        resign_all(&mut image);
    }
    let (name, tree) = if name == "tree" { ("boot", bytes) } else { (name, &[][..]) };
    if !tree.is_empty() {
        image = android::boot(&packing::kernel(), &[], "").unwrap();
    }
    release::install(&mut drive, name, &image).then_some(())?;
    if name == "recovery" {
        Request::Recovery.write(&mut drive).unwrap();
    }

    let board = release::board(Lifecycle::Locked, options & UNLOCKED != 0);
    let bl1 = early::rom(&mut drive, &board, &|_| Ok(()), &|_| ()).ok()?;
    let bl2 = early::bl1(&bl1.handoff, &board).ok()?;
    if options & RESIGN == 0 {
        assert_eq!((&*bl1.program, &*bl2.program), (&b"first"[..], &b"second"[..]));
    }
    let ops = Driver::new(&board, bl2.handoff.key_hash);
    let platform = Platform { ops: &ops, board: &board, tree, id: 0, log: &|_| () };
    let outcome = bl2::boot(&platform, &mut drive, &bl2.handoff, buffer);
    if outcome.is_err() && !tree.is_empty() && Tree::parse(tree).is_err() {
        return None;
    }
    let Outcome::Start(plan) = outcome.expect("an image has halted the device") else {
        return None;
    };

    assert!(board.report().is_some(), "BOOT_PRIV is still there");
    check(&plan, buffer, if options & UNLOCKED == 0 { "green" } else { "orange" });
    let is_read: bool = (name == "recovery") == (bl2.handoff.target == Target::Recovery);
    if is_read && options & (UNLOCKED | RESIGN) == 0 {
        assert_is_genuine(&mut drive, name);
    }
    is_read.then_some(())
}

fn check(plan: &Plan, buffer: &[u8], colour: &str) {
    let base: u64 = buffer.as_ptr().addr() as u64;
    let mut ranges: Vec<Range<u64>> =
        [&plan.kernel, &plan.tree, &plan.initrd, &plan.pvmfw].map(Range::clone).into();
    ranges.retain(|range| !range.is_empty());
    assert!(ranges.iter().all(|it| base <= it.start && it.end <= base + buffer.len() as u64));
    assert_apart(ranges);

    let tree = Tree::parse(&buffer[(plan.tree.start - base) as usize..]).unwrap();
    let line: &[u8] = tree.root().child("chosen").unwrap().property("bootargs").unwrap();
    let line: &str = str::from_utf8(line).unwrap();
    assert!(line.starts_with(&format!("androidboot.verifiedbootstate={colour} ")), "{line}");
    assert_eq!(line.matches("androidboot.verifiedbootstate").count(), 1, "{line}");
}

/// What a locked device has booted must be what was signed.
fn assert_is_genuine(drive: &mut Drive<'_>, name: &str) {
    let partition: String = release::partition(name);
    let original: &[u8] = match name {
        "pvmfw" | "recovery" => release::image("boot"),
        _ => release::image(name),
    };
    let found: Vec<u8> = drive.read_vec(&partition, 0, 20 << 10).unwrap();
    match name {
        "vbmeta" | "bootloader" => assert!(signed_part(&found) == signed_part(original)),
        _ => assert!(found.starts_with(original)),
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |name: &str, options: u8, bytes: &[u8]| {
        [&[KINDS.iter().position(|&kind| kind == name).unwrap() as u8, options], bytes].concat()
    };
    let mut all: Vec<Vec<u8>> = vec![seed("tree", UNLOCKED, &release::tree())];
    for name in &KINDS[..7] {
        all.extend([0, UNLOCKED, RESIGN].map(|options| seed(name, options, release::image(name))));
    }

    let kernel: Vec<u8> = packing::kernel();
    for pack in [packing::gzip, packing::legacy_lz4, packing::zstd, <[u8]>::to_vec] {
        all.extend(
            [pack(&kernel), packing::zboot(&pack(&kernel))].map(|it| seed("kernel", 0, &it)),
        );
    }
    for (number, pack) in (1..).zip([packing::zlib, packing::gzip, packing::legacy_lz4]) {
        let mut table: Vec<u8> = android::dtbo(&pack(&release::overlay())).unwrap();
        put(&mut table, 31, &[1]);
        put(&mut table, 51, &[number]);
        all.push(seed("dtbo", UNLOCKED, &table));
    }
    all.push(seed("image", 0, &android::boot(&[], &[], "quiet").unwrap()));
    all.push(seed("image", 0, &android::vendor_boot(&[], "quiet").unwrap()));
    all.push(seed("image", 0, &release::tree().repeat(2)));
    all.push(seed("image", 0, &android::dtbo(&release::tree()).unwrap()));
    all.push(seed("handoff", 0, &[padded(&[1, 0, 1], 35), words(&[4, 1, 2])].concat()));
    all
}
