//! A factory reset gives every guest new secrets, and nothing else does.

use loader_core::board::Lock;
use loader_core::disk::Source;
use loader_core::misc::Request;
use test_support::{filter, vector};

use crate::matrix::Bench;
use crate::power::{cuts, record};
use crate::protocol::{flash_to, talk};
use crate::simulation::Device;

/// What Android's system writes into `misc` to have recovery wipe the data.
fn ask_for_wipe(device: &mut Device) {
    device.with(|drive, _| {
        drive.write("misc", 0, b"boot-recovery").unwrap();
        drive.write("misc", 64, b"recovery\n--wipe_data\n--reason=test\n").unwrap();
    });
}

/// What a recovery does at its end, if it clears the command alone.
fn leave_recovery(device: &mut Device) {
    device.with(|drive, _| drive.write("misc", 0, &[0; 32])).unwrap();
}

#[test]
fn fastboot_w_gives_new_secrets_in_the_bootloader_and_in_fastbootd() {
    for state in ["unlocked", "rma --download-buffer 1"] {
        let bench = Bench::new(state);
        let seal = || Device::load(&bench.folder).boot().seal();
        let first = seal();
        bench.allowed("-w");
        let second = seal();
        bench.allowed("reboot fastboot");
        assert!(bench.allowed("getvar is-userspace").starts_with("is-userspace: yes"));
        bench.allowed("-w");
        bench.refused("erase misc", "a factory reset is pending");
        let third = seal();
        assert!(first != second && second != third && third != first);
    }
}

#[test]
fn only_a_change_to_the_user_s_data_gives_new_secrets_and_it_does_so_once() {
    let before = Device::new("--state unlocked");
    let seal = before.clone().boot().seal();
    for (name, is_reset) in [
        ("userdata", true),
        ("metadata", true),
        ("super", false),
        ("misc", false),
        ("dtbo_b", false),
    ] {
        let [mut erased, mut flashed] = [before.clone(), before.clone()];
        let replies = talk(&mut erased, true, &[format!("erase:{name}").as_bytes()]);
        assert_eq!(replies.last().unwrap(), "OKAY");
        assert_eq!(flash_to(&mut flashed, name, b"new"), "OKAY");
        for mut device in [erased, flashed] {
            let [first, second] = [(); 2].map(|()| device.boot().seal());
            assert!((first != seal) == is_reset && first == second, "{name}");
        }
    }
    let mut locked = Device::new("");
    let seal = locked.boot().seal();
    assert!(talk(&mut locked, false, &[b"erase:userdata"]).last().unwrap().starts_with("FAIL"));
    assert_eq!(locked.boot().seal(), seal);
}

#[test]
fn recovery_s_wipe_gives_new_secrets_and_another_visit_to_recovery_does_not() {
    let mut device = Device::new("");
    let before = device.boot().seal();
    let visit = |device: &mut Device| {
        device.boot().is("recovery green", "");
        leave_recovery(device);
        device.boot().is("a green", "").seal()
    };
    ask_for_wipe(&mut device);
    let after = visit(&mut device);
    assert_ne!(after, before);
    device.with(|drive, _| Request::Recovery.write(drive)).unwrap();
    assert_eq!(visit(&mut device), after);
}

#[test]
fn no_cut_of_a_factory_reset_leaves_the_old_secrets_once_data_is_gone() {
    const DATA: [u64; 2] = [0, 5 << 20];
    let mut before = Device::new("--state unlocked");
    before.with(|drive, _| DATA.map(|at| drive.write("userdata", at, b"data").unwrap()));
    let seal = before.boot().seal();
    for is_userspace in [false, true] {
        let events = record(&mut before.clone(), |device| {
            assert_eq!(talk(device, is_userspace, &[b"erase:userdata"]), ["OKAY"]);
            device.boot();
        });
        let (all, mut wiped) = (cuts(&before, &events), 0);
        for mut device in all.clone() {
            let data =
                device.with(|drive, _| DATA.map(|at| drive.read_vec("userdata", at, 4).unwrap()));
            let [first, second] = [(); 2].map(|()| device.boot().is("a orange", "").seal());
            assert_eq!(first, second);
            if data != [b"data"; 2] {
                assert_ne!(first, seal);
                wiped += 1;
            }
        }
        println!("a factory reset, in user space {is_userspace}: {} cuts", all.len());
        assert!(wiped > 4);
    }
}

/// The vector has a pending reset, and three I/O errors of slot a.
#[test]
fn the_frozen_misc_has_the_nonce_hashed_and_slot_a_passed_over_once() {
    let mut device = Device::new("");
    let nonce = |device: &mut Device| device.with(|_, chip| Lock::read(chip)).unwrap().nonce;
    let expected = filter(&["openssl", "sha512", "-binary"], &nonce(&mut device));
    device.with(|drive, _| drive.write("misc", 0, &vector("frozen/misc-1.img"))).unwrap();
    device.boot().is("b green", "slot a is passed over");
    device.boot().is("a green", "");
    assert_eq!(nonce(&mut device), expected[..30]);
}
