//! A/B, and rollback indexes.

use loader_core::Cause;
use loader_core::disk::Source;
use loader_core::misc::{BootSlot, Request};
use test_support::filter;

use crate::fixture::{self, RELEASE, VERIFIED};
use crate::simulation::{Device, Event};

#[test]
fn the_metadata_is_android_s() {
    let mut device = Device::new("");
    device.edit_slots(|slots| slots.activate(BootSlot::B)).boot().is("b green", "");
    let bytes = device
        .edit_slots(|slots| slots.mark_corrupted(BootSlot::A))
        .with(|drive, _| drive.read_vec("misc", 2048, 32))
        .unwrap();
    assert_eq!(
        hex::encode(&bytes[..28]),
        "5f62000042434142010200009e011f00000000000000000000000000"
    );
    let gzip = filter(&["gzip", "-c"], &bytes[..28]);
    assert_eq!(bytes[28..], gzip[gzip.len() - 8..][..4]);
}

#[test]
fn a_new_slot_gets_two_tries_then_the_other_runs_and_then_recovery() {
    let mut device = Device::new("");
    device.edit_slots(|slots| slots.activate(BootSlot::B));
    assert_eq!(
        [(); 4].map(|()| device.boot().summary()),
        ["b green", "b green", "a green", "a green"]
    );
    device.edit_slots(|slots| slots.activate(BootSlot::A));
    assert_eq!([(); 3].map(|()| device.boot().summary()), ["a green", "a green", "recovery green"]);
    device.edit_slots(|slots| slots.activate(BootSlot::B)).boot();
    device.edit_slots(|slots| slots.mark_successful(BootSlot::B));
    assert_eq!([(); 3].map(|()| device.boot().summary()), ["b green"; 3]);
    device
        .edit_slots(|slots| slots.mark_corrupted(BootSlot::B))
        .boot()
        .is("recovery green", "no slot is bootable")
        .because(Cause::NoBootableSlot);
}

#[test]
fn a_try_is_on_the_disk_before_the_slot_is_read_or_the_slot_is_skipped() {
    let mut device = Device::new("");
    device.edit_slots(|slots| slots.activate(BootSlot::B));
    let mut worn = device.clone();
    worn.disk.is_read_only = true;
    worn.boot().is("a green", "slot b is skipped").because(Cause::DiskIo);
    worn.disk.is_read_only = false;
    worn.flip("boot_a", 0).disk.is_read_only = true;
    worn.boot().is("nothing", "the disk is worn out").because(Cause::MiscUnwritable);

    let start = device.with(|drive, _| drive.partition("bootloader_b").unwrap().start);
    device.disk.events.take();
    device.boot();
    let events = device.disk.events.take();
    let read =
        events.iter().position(|it| matches!(it, Event::Read(range) if range.start == start));
    assert!(matches!(events[..read.unwrap()], [.., Event::Write(..), Event::Flush]));
}

#[test]
fn damaged_metadata_or_an_unknown_command_is_a_normal_boot() {
    let device = Device::new("");
    for at in 2048..2080 {
        let mut device = device.clone();
        device
            .edit_slots(|slots| slots.activate(BootSlot::B))
            .flip("misc", at)
            .boot()
            .is("a green", "");
        assert_eq!(
            BootSlot::ALL.map(|it| device.slots().get(it)).map(|it| (
                it.priority,
                it.tries,
                it.is_successful
            )),
            [(15, 1, false), (14, 2, false)]
        );
    }
    let mut device = device;
    device.with(|drive, _| drive.write("misc", 0, b"boot-recovery-or-not")).unwrap();
    device.boot().is("a green", "");
    device.with(|drive, _| Request::Bootloader.write(drive)).unwrap();
    assert_eq!([(); 2].map(|()| device.boot().summary()), ["nothing", "a green"]);
}

#[test]
fn indexes_rise_only_from_a_successful_slot_and_then_shut_out_each_old_image() {
    let folder = fixture::device("--rollback-index 1");
    folder.run(&format!("sign {RELEASE} --rollback-index 1 -o old"));
    folder.run(&format!("sign {RELEASE} --rollback-index 2 -o new"));
    let update = |device: &mut Device, slot: BootSlot| {
        for name in VERIFIED {
            device.flash(&format!("{name}_{slot}"), &folder.read(&format!("new/{name}.img")));
        }
        device.edit_slots(|slots| slots.activate(slot));
    };
    let mut device = Device::load(&folder);
    device.boot();
    update(&mut device, BootSlot::B);
    device.boot().is("b green", "");
    assert_eq!(device.indexes(), [1, 1, 1, 0, 1, 1, 1, 1]);
    device.clone().flip("boot_b", 0).boot().is("a green", "");
    device.edit_slots(|slots| slots.mark_successful(BootSlot::B)).boot().is("b green", "");
    assert_eq!(device.indexes(), [2, 2, 2, 0, 2, 2, 2, 2]);

    update(&mut device, BootSlot::A);
    for name in VERIFIED {
        let mut device = device.clone();
        device.flash(&format!("{name}_a"), &folder.read(&format!("old/{name}.img")));
        device
            .boot()
            .is("b green", "its rollback index 1 is below the stored 2")
            .because(Cause::RolledBack);
    }
    for state in ["unlocked", "mfg", "rma", "dev"] {
        let mut device = Device::new(&format!("--rollback-index 9 --state {state}"));
        assert!(device.boot().started.is_some() && device.indexes() == [0; 8]);
    }
}
