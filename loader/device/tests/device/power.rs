//! A power cut at every write. `--nocapture` shows how many there are.

use loader_core::board::{Lock, allow_unlock};
use loader_core::disk::Source;
use loader_core::misc::BootSlot;
use loader_update::{Client, mark_successful};
use test_support::Folder;

use crate::ota::with_update;
use crate::protocol::talk;
use crate::simulation::{Device, Event};

const SECTOR: u64 = 512;
const DATA: [(&str, u64); 4] =
    [("metadata", 0), ("userdata", 0), ("userdata", 5 << 20), ("userdata", (128 << 20) - 4)];

/// What `work` writes, flushes and commits.
pub fn record(device: &mut Device, work: impl FnOnce(&mut Device)) -> Vec<Event> {
    device.disk.events.take();
    work(device);
    device.disk.events.take().into_iter().filter(|it| !matches!(it, Event::Read(_))).collect()
}

pub fn update(device: &mut Device, folder: &Folder) -> Vec<Event> {
    record(device, |device| {
        device.with(|drive, board| {
            let client = Client {
                board,
                running: None,
                battery: None,
                min_battery: 0,
                staging: folder.0.path(),
                log: &|_| (),
            };
            client.apply(drive, &folder.0.path().join("update")).unwrap();
        })
    })
}

pub fn after<'a>(before: &Device, events: impl IntoIterator<Item = &'a Event>) -> Device {
    let mut device = before.clone();
    for event in events {
        match event {
            Event::Write(offset, bytes) => device.disk.put(*offset, bytes),
            Event::Commit(memory) => _ = device.memory.replace(memory.clone()),
            Event::Read(_) | Event::Flush => {}
        }
    }
    device
}

/// The device after a cut at each write. The write is whole, or stops halfway in a sector that is
/// left as garbage, or overtakes every write since the last flush.
pub fn cuts(before: &Device, events: &[Event]) -> Vec<Device> {
    let mut all = vec![];
    for (at, event) in events.iter().enumerate().filter(|it| !matches!(it.1, Event::Flush)) {
        all.push(after(before, &events[..=at]));
        let flushed =
            events[..at].iter().rposition(|it| matches!(it, Event::Flush)).map_or(0, |it| it + 1);
        let lasting = events[flushed..at].iter().filter(|it| matches!(it, Event::Commit(_)));
        if events[flushed..at].iter().any(|it| matches!(it, Event::Write(..))) {
            all.push(after(before, events[..flushed].iter().chain(lasting).chain([event])));
        }
        if let Event::Write(offset, bytes) = event {
            let (mut torn, half) = (after(before, &events[..at]), bytes.len() / 2);
            torn.disk.put(*offset, &bytes[..half]);
            torn.disk.put((offset + half as u64) / SECTOR * SECTOR, &[0xa5; SECTOR as usize]);
            all.push(torn);
        }
    }
    all
}

/// Demands that the device boots a green slot after each cut, and that the slot's hash trees are
/// whole: as they were before the work, or as they are after it.
fn assert_all_boot(what: &str, before: &mut Device, end: &mut Device, events: &[Event]) -> usize {
    let trees = |device: &mut Device, slot: BootSlot| {
        let sizes =
            [("vbmeta", 4096), ("system", 3 << 20), ("vendor", 1 << 16), ("product", 1 << 16)];
        device.with(|drive, _| {
            sizes.map(|(name, size)| drive.read_vec(&format!("{name}_{slot}"), 0, size).unwrap())
        })
    };
    let (seal, all) = (before.clone().boot().seal(), cuts(before, events));
    for (number, device) in all.iter().enumerate() {
        let mut device = device.clone();
        let boot = device.boot();
        let slot = boot.summary().strip_suffix(" green").and_then(BootSlot::named);
        let slot = slot.unwrap_or_else(|| panic!("{what}, cut {number}: {}", boot.log));
        assert!(
            [trees(before, slot), trees(end, slot)].contains(&trees(&mut device, slot)),
            "{what}, cut {number}"
        );
        assert_eq!(boot.seal(), seal);
    }
    println!("{what}: {} cuts", all.len());
    all.len()
}

#[test]
fn every_cut_of_an_update_leaves_a_verified_slot() {
    let folder = with_update();
    let mut device = Device::load(&folder);
    device.boot();
    // Updates in both directions, since lost metadata favours slot a.
    for slot in BootSlot::ALL.map(BootSlot::other) {
        let mut before = device.clone();
        let events = update(&mut device, &folder);
        assert!(
            assert_all_boot(
                &format!("an update of slot {slot}"),
                &mut before,
                &mut device,
                &events
            ) > 25
        );

        let mut before = device.clone();
        let events = record(&mut device, |device| {
            device.boot().is(&format!("{slot} green"), "");
            device.with(|drive, _| mark_successful(drive, Some(slot))).unwrap();
            device.boot();
        });
        assert!(
            assert_all_boot(
                &format!("the trial of slot {slot}"),
                &mut before,
                &mut device,
                &events
            ) > 5
        );
    }
}

#[test]
fn every_cut_of_a_slot_switch_leaves_a_verified_slot() {
    let mut device = Device::new("--state mfg");
    for slot in BootSlot::ALL.map(BootSlot::other) {
        let mut before = device.clone();
        let events = record(&mut device, |device| {
            assert_eq!(talk(device, false, &[format!("set_active:{slot}").as_bytes()]), ["OKAY"]);
        });
        assert!(
            assert_all_boot(&format!("a switch to slot {slot}"), &mut before, &mut device, &events)
                > 1
        );
    }
}

#[test]
fn no_cut_leaves_the_old_data_under_the_new_lock_state() {
    let mut device = Device::new("");
    device.with(|_, chip| chip.reset().and_then(|()| allow_unlock(chip, true))).unwrap();
    for (command, is_unlocked) in [("flashing unlock", true), ("flashing lock", false)] {
        device.with(|drive, _| DATA.map(|(name, at)| drive.write(name, at, b"data").unwrap()));
        let (before, seal) = (device.clone(), device.clone().boot().seal());
        let events = record(&mut device, |device| {
            assert_eq!(talk(device, false, &[command.as_bytes()]), ["OKAY"])
        });
        let (all, mut changed) = (cuts(&before, &events), 0);
        for mut device in all.clone() {
            let now = device.with(|_, chip| Lock::read(chip)).unwrap().is_unlocked;
            let boot = device.boot().is(if now { "a orange" } else { "a green" }, "");
            assert_eq!(boot.seal() != seal, now == is_unlocked);
            if now == is_unlocked {
                assert_eq!(
                    device.with(
                        |drive, _| DATA.map(|(name, at)| drive.read_vec(name, at, 4).unwrap())
                    ),
                    [[0; 4]; 4]
                );
                changed += 1;
            }
        }
        println!("{command}: {} cuts", all.len());
        assert!(changed > 0 && all.len() > 10);
    }
}

#[test]
fn every_cut_of_a_change_to_super_leaves_the_old_table_or_the_new() {
    let mut device = Device::new("--state unlocked");
    let sizes = |device: &mut Device| {
        talk(device, true, &[b"getvar:partition-size:a", b"getvar:partition-size:b"])
    };
    let mut count = 0;
    for command in [
        "create-logical-partition:a:4096",
        "create-logical-partition:b:8192",
        "delete-logical-partition:a",
    ] {
        let mut before = device.clone();
        let events = record(&mut device, |device| {
            assert_eq!(talk(device, true, &[command.as_bytes()]), ["OKAY"])
        });
        for mut cut in cuts(&before, &events) {
            assert!([sizes(&mut before), sizes(&mut device)].contains(&sizes(&mut cut)));
            assert_eq!(talk(&mut cut, true, &[b"create-logical-partition:c:1"]), ["OKAY"]);
            count += 1;
        }
    }
    println!("changes to super: {count} cuts");
}
