//! A disk that cannot be read, and a line to the secure element that fails. Neither is a slot's
//! fault.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::path::Path;
use std::rc::Rc;

use loader_core::board::Board;
use loader_core::board::wire::{self, Port};
use loader_core::misc::{BootSlot, BootSlots, Request};
use loader_core::{Cause, Error, Result};
use loader_update::Client;

use crate::fixture::{self, RELEASE, VERIFIED, break_sector, on_disk};
use crate::simulation::Device;

/// The loader's end of a line to a board. An answer is lost whenever `fails` says so.
pub struct Line<'a, F> {
    board: &'a dyn Board,
    fails: F,
    bytes: Queue,
}

#[derive(Default)]
struct Queue(RefCell<VecDeque<u8>>);

impl Port for Queue {
    fn send(&self, bytes: &[u8]) -> Result {
        self.0.borrow_mut().extend(bytes);
        Ok(())
    }

    fn receive(&self, buffer: &mut [u8]) -> Result {
        std::io::Read::read_exact(&mut *self.0.borrow_mut(), buffer)
            .map_err(Error::because(Cause::ConnectionLost))
    }
}

impl<'a, F> Line<'a, F> {
    pub fn new(board: &'a dyn Board, fails: F) -> Self {
        Self { board, fails, bytes: Queue::default() }
    }
}

impl<F: Fn() -> bool> Port for Line<'_, F> {
    fn send(&self, bytes: &[u8]) -> Result {
        self.bytes.send(bytes)?;
        wire::serve(self.board, &self.bytes)?;
        if (self.fails)() {
            self.bytes.0.take();
        }
        Ok(())
    }

    fn receive(&self, buffer: &mut [u8]) -> Result {
        self.bytes.receive(buffer)
    }
}

/// A device on which only slot b can boot. It is successful, or else on its last try.
fn with_one_slot(is_successful: bool) -> Device {
    let mut device = Device::new("--rollback-index 1");
    device.edit_slots(|slots| {
        slots.mark_unbootable(BootSlot::A);
        slots.activate(BootSlot::B);
        slots.attempt(BootSlot::B);
        if is_successful {
            slots.mark_successful(BootSlot::B);
        }
    });
    device
}

/// Has each read of these partitions fail, until the device has reset `resets` times in one boot.
pub fn break_partitions(device: &mut Device, names: &[&str], resets: usize) {
    let find = |name: &&str| device.with(|drive, _| drive.partition(name).unwrap().clone());
    let broken: Vec<_> = names.iter().map(find).map(|it| it.start..it.start + it.size).collect();
    device.disk.read_fault = Rc::new(move |read, so_far| {
        so_far < resets && broken.iter().any(|it| it.contains(&read.start))
    });
}

/// Applies the `package` in `staging`, as the client in slot a's system would.
fn update_from_slot_a(
    device: &mut Device,
    staging: &Path,
    package: &str,
) -> anyhow::Result<BootSlot> {
    device.with(|drive, board| {
        let running = Some(BootSlot::A);
        let client =
            Client { board, running, battery: None, min_battery: 0, staging, log: &|_| () };
        client.apply(drive, &staging.join(package))
    })
}

/// Has one access of a boot fail, each in turn, and demands that the boot ends as it would have.
fn survives_each_failure(inject: fn(&mut Device, Rc<dyn Fn() -> bool>)) -> usize {
    let mut most = 0;
    for before in [true, false].map(with_one_slot) {
        let mut healthy = before.clone();
        let seal = healthy.boot().seal();
        for number in 0.. {
            let (mut device, count) = (before.clone(), Rc::new(Cell::new(0)));
            let seen = count.clone();
            inject(&mut device, Rc::new(move || seen.replace(seen.get() + 1) == number));
            assert_eq!(device.boot().is("b green", "").seal(), seal);
            if count.get() <= number {
                break;
            }
            assert_eq!(
                device.slots().get(BootSlot::B),
                healthy.slots().get(BootSlot::B),
                "{number}"
            );
            assert_eq!(device.indexes(), healthy.indexes());
            most = most.max(number);
        }
    }
    most
}

#[test]
fn no_single_failed_read_harms_a_boot() {
    let reads =
        survives_each_failure(|it, fails| it.disk.read_fault = Rc::new(move |_, _| fails()));
    assert!(reads > 15);
}

#[test]
fn no_single_lost_answer_of_the_secure_element_harms_a_boot() {
    assert!(survives_each_failure(|it, fails| it.line_fault = Rc::new(move |_, _| fails())) > 30);
}

#[test]
fn a_read_that_works_only_after_two_resets_costs_no_try() {
    let before = with_one_slot(false);
    for name in VERIFIED {
        let mut device = before.clone();
        break_partitions(&mut device, &[&format!("{name}_b")], 2);
        assert_eq!(device.boot().is("b green", &format!("cannot read {name}_b")).resets, 2);
    }
}

#[test]
fn an_unreadable_slot_is_passed_over_after_three_resets_and_boots_once_it_can_be_read() {
    let successful = Device::new("");
    let mut on_trial = successful.clone();
    on_trial.edit_slots(|slots| slots.activate(BootSlot::A));
    for (before, name) in
        [&successful, &on_trial].into_iter().flat_map(|it| VERIFIED.map(|n| (it, n)))
    {
        let mut device = before.clone();
        let state = device.slots().get(BootSlot::A);
        break_partitions(&mut device, &[&format!("{name}_a")], usize::MAX);
        for _ in 0..3 {
            assert_eq!(
                device.boot().is("b green", "slot a is passed over").because(Cause::DiskIo).resets,
                3
            );
            assert_eq!(device.slots().get(BootSlot::A), state);
        }
        break_partitions(&mut device, &[], 0);
        assert_eq!(device.boot().is("a green", "").resets, 0);
    }
}

#[test]
fn each_lasting_failure_has_an_end_and_marks_no_slot() {
    let before = Device::new("");
    for (names, summary, text) in [
        (&["boot_a", "bootloader_b"][..], "recovery green", "no slot is bootable"),
        (&["boot_a", "boot_b", "recovery"], "nothing", "ends in Ok(Fastboot)"),
        (&["bootloader_a", "bootloader_b"], "nothing", "cannot read bootloader_"),
        (&["misc"], "nothing", "cannot read misc"),
    ] {
        let mut device = before.clone();
        break_partitions(&mut device, names, usize::MAX);
        assert!(device.boot().is(summary, text).resets <= 9);
        break_partitions(&mut device, &[], 0);
        assert!(BootSlot::ALL.iter().all(|&slot| device.slots().get(slot).is_successful));
        device.boot().is("a green", "");
    }

    let mut device = with_one_slot(false);
    device.line_fault = Rc::new(|_, _| true);
    assert_eq!(device.boot().is("nothing", "").because(Cause::BoardIo).resets, 3);
    device.line_fault = Rc::new(|_, _| false);
    device.boot().is("b green", "");

    // Where a failure cannot be counted, a reset would repeat for ever.
    for name in ["bootloader_a", "boot_a"] {
        let mut device = before.clone();
        device.disk.drops_writes = true;
        break_partitions(&mut device, &[name], usize::MAX);
        assert_eq!(device.boot().because(Cause::WriteLost).resets, 0);
    }
    let mut device = before;
    device.disk.read_fault = Rc::new(|_, _| true);
    assert_eq!(device.boot().is("nothing", "").because(Cause::PartitionTableIo).resets, 0);
}

#[test]
fn a_request_for_recovery_or_fastboot_outlasts_a_read_error() {
    let before = Device::new("");
    for (request, names, summary) in [
        (Request::Recovery, &["recovery"][..], "recovery green"),
        (Request::Bootloader, &["bootloader_a", "bootloader_b"], "nothing"),
    ] {
        let mut device = before.clone();
        device.with(|drive, _| request.write(drive)).unwrap();
        break_partitions(&mut device, names, 2);
        let text = if request == Request::Bootloader { "ends in Ok(Fastboot)" } else { "" };
        device.boot().is(summary, text);
    }
}

#[test]
fn a_read_error_does_not_let_an_older_update_in() {
    let folder = fixture::device("--rollback-index 1");
    folder.run(&format!("ota create {RELEASE} -o old"));
    let mut device = Device::load(&folder);
    break_partitions(&mut device, &["vbmeta_a"], usize::MAX);
    let error = update_from_slot_a(&mut device, folder.0.path(), "old").unwrap_err();
    assert!(format!("{error:#}").contains("cannot read vbmeta_a"));
    assert_eq!(loader_update::cause_of(&error), Some(Cause::DiskIo));
}

#[test]
fn recovery_can_replace_a_dead_slot_while_the_other_is_on_trial() {
    let folder = crate::ota::with_update();
    let strand = |slots: &mut BootSlots| {
        slots.activate(BootSlot::A);
        slots.mark_unbootable(BootSlot::B);
    };
    on_disk(&folder, |drive| BootSlots::edit(drive, strand)).unwrap();
    assert_eq!(folder.json("ota apply d update")["slot"], "b");
}

#[test]
fn the_real_stages_reset_after_a_read_error_of_qemu_s_disk() {
    let folder = fixture::device("");
    for (partition, resets, stage, slot) in
        [("bootloader_a", 1, "rom", "a"), ("boot_a", 9, "bl2", "b")]
    {
        break_sector(&folder, partition, 4096, resets);
        let text = folder.run("boot d");
        let error = format!("cannot read {partition}");
        let told = text.lines().filter(|it| it.starts_with(stage) && it.contains(&error)).count();
        assert!(told == resets.min(3) && text.contains(&format!("starting slot {slot}")), "{text}");
        assert_eq!(folder.json("status d")["slots"]["a"]["successful"], true);
    }
}

#[test]
fn a_running_slot_whose_vbmeta_is_damaged_takes_recovery_s_key_for_updates() {
    let folder = crate::ota::with_update();
    let mut device = Device::load(&folder);
    let result = update_from_slot_a(device.flip("vbmeta_a", 300), folder.0.path(), "update");
    assert_eq!(result.unwrap(), BootSlot::B);
}
