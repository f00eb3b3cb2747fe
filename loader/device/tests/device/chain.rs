//! From the fuses to pvmfw's handover.

use avb::sign::Builder;
use avb_storage::Error::Status;
use bcc_handover::{Handover, Mode, Stage};
use config_header::Config;
use file_formats::android;
use loader_core::board::{self, Board, Lifecycle, Lock};
use loader_core::disk::Source;
use loader_core::misc::{BootSlot, Request};
use loader_core::{Cause, early, fault};
use test_support::{filter, openssl_kdf, vector};

use crate::fixture::{self, RELEASE, VERIFIED, kernel, key, signed, vbmeta};
use crate::simulation::{Device, Event};

fn sha512(bytes: &[u8]) -> Vec<u8> {
    filter(&["openssl", "sha512", "-binary"], bytes)
}

#[test]
fn one_changed_byte_anywhere_in_an_image_sends_the_device_to_the_other_slot() {
    let folder = fixture::device("");
    folder.run(&format!("sign {RELEASE} -o signed"));
    let (device, mut rng) = (Device::load(&folder), fastrand::Rng::with_seed(7));
    for name in VERIFIED {
        let image = folder.read(&format!("signed/{name}.img"));
        let footer = avb::Footer::parse(&image).ok();
        let size = footer.map_or(image.len() as u64, |it| it.original_size());
        // The 32 bytes of padding behind a signature are the only ones that nothing covers.
        let headers = (0..image.len()).filter(|&at| image[at..].starts_with(b"AVB0\0\0\0\x01"));
        let headers: Vec<_> = headers.map(|at| at as u64).collect();
        let mut places = vec![0, size - 1];
        places.extend(headers.iter().flat_map(|at| [3, 119, 256, 300, 600].map(|it| at + it)));
        places.extend(
            (0..12)
                .map(|_| rng.u64(..size))
                .filter(|at| !headers.iter().any(|it| (it + 544..it + 576).contains(at))),
        );
        for at in places {
            let mut device = device.clone();
            device.flip(&format!("{name}_a"), at).boot().is("b green", "slot a is unbootable: ");
            assert_eq!(device.slots().active(), Some(BootSlot::B), "{name} {at}");
        }
    }
}

#[test]
fn each_stage_takes_only_the_key_that_the_one_before_names() {
    let folder = fixture::device("");
    for (name, partition, message) in [
        ("root", "bootloader", "bl1: it is signed by another key"),
        ("bl2", "bootloader", "bl2: it is signed by another key"),
        ("avb", "vbmeta", "which is not this device's"),
        ("avb", "boot", "boot_a: the vbmeta is signed by another key"),
    ] {
        folder.shell(&format!(
            "rm -rf other signed && cp -r keys other && cp keys/stranger.pem other/{name}.pem"
        ));
        folder.run("sign --keys other --images images -o signed");
        let (mut device, mut image) =
            (Device::load(&folder), folder.read(&format!("signed/{partition}.img")));
        if name == "bl2" {
            // Our own BL1, and their BL2 behind it.
            let bl2 = image.windows(8).rposition(|it| it == b"AVB0\0\0\0\x01").unwrap();
            device.with(|drive, _| drive.read("bootloader_a", 0, &mut image[..bl2])).unwrap();
        }
        device
            .flash(&format!("{partition}_a"), &image)
            .boot()
            .is("b green", message)
            .because(Cause::WrongKey);
    }
}

#[test]
fn one_stage_cannot_stand_in_for_the_other_even_under_one_key() {
    let mut header = Builder::new(avb::HashAlgorithm::Sha256);
    header.hash("bl2", b"", b"program").property(early::NEXT_KEY, &[0; 32]);
    let image = [&header.sign(key("root")).unwrap()[..], b"program"].concat();
    let boot = Device::new("").flash("bootloader_a", &image).boot();
    boot.is("b green", "bl1: its header is another stage's");
}

#[test]
fn a_failing_platform_is_not_blamed_on_a_bootloader() {
    let mut device = Device::new("");
    for request in [Request::Nothing, Request::Recovery] {
        let error = device.with(|drive, chip| {
            request.write(drive).unwrap();
            early::rom(drive, chip, &|_| Err(fault!(PlatformFault, "no memory")), &|line| {
                panic!("{line}")
            })
        });
        assert_eq!(error.unwrap_err(), fault!(PlatformFault, "no memory"));
    }
}

#[test]
fn a_locked_device_refuses_each_vbmeta_that_an_unlocked_one_lets_pass() {
    let [locked, unlocked] = ["", "--state unlocked"].map(Device::new);
    let boot = android::boot(&kernel(b"another"), b"", "").unwrap();
    let mut unsigned = vbmeta("avb", |it| it);
    unsigned[28..32].fill(0);
    let mut at_zero = Builder::new(avb::HashAlgorithm::Sha256);
    at_zero.rollback_location(2).chain("boot", 0, key("avb").public_key());
    let mut only_boot = Builder::new(avb::HashAlgorithm::Sha256);
    only_boot.rollback_location(2).chain("boot", 5, key("avb").public_key());
    for (partition, image, message, cause) in [
        ("vbmeta_a", vbmeta("stranger", |it| it), "not this device's", Cause::WrongKey),
        ("vbmeta_a", unsigned, "algorithm NONE", Cause::Unsigned),
        (
            "vbmeta_a",
            vbmeta("avb", |it| it.flags(1)),
            "its flags turn verification off",
            Cause::VerificationDisabled,
        ),
        (
            "vbmeta_a",
            vbmeta("avb", |it| it.flags(2)),
            "its flags turn verification off",
            Cause::VerificationDisabled,
        ),
        (
            "vbmeta_a",
            vbmeta("avb", |it| it.chain("product", 0, key("avb").public_key())),
            "it has no vbmeta",
            Cause::Unsigned,
        ),
        (
            "vbmeta_a",
            at_zero.sign(key("avb")).unwrap(),
            "only for the top-level vbmeta",
            Cause::BadVbmeta,
        ),
        (
            "vbmeta_a",
            vbmeta("avb", |it| it.rollback_location(5)),
            "location 5 is in use",
            Cause::BadVbmeta,
        ),
        (
            "vbmeta_a",
            vbmeta("avb", |it| it.rollback_location(32)),
            "no rollback location 32",
            Cause::BadVbmeta,
        ),
        (
            "vbmeta_a",
            only_boot.sign(key("avb")).unwrap(),
            "vendor_boot_a: no hash descriptor covers it",
            Cause::Unsigned,
        ),
        (
            "boot_a",
            signed("boot", &boot, "avb", |it| it.flags(1)),
            "its flags turn",
            Cause::VerificationDisabled,
        ),
        (
            "boot_a",
            signed("recovery", &boot, "avb", |it| it),
            "no hash descriptor covers it",
            Cause::Unsigned,
        ),
        ("boot_a", boot.clone(), "it has no vbmeta", Cause::Unsigned),
    ] {
        locked.clone().flash(partition, &image).boot().is("b green", message).because(cause);
        unlocked.clone().flash(partition, &image).boot().is("a orange", message);
    }
    for (image, message, cause) in [
        (
            signed("boot", &boot, "avb", |it| it.chain("dtbo", 3, key("avb").public_key())),
            "only the top-level",
            Cause::BadVbmeta,
        ),
        (
            signed("boot", &boot, "avb", |it| it.hash("boot", b"", b"")),
            "two descriptors cover it",
            Cause::BadVbmeta,
        ),
        (
            signed("other", &boot, "avb", |it| it.digest("boot", b"", 1, b"")),
            "a digest that the device stores",
            Cause::BadVbmeta,
        ),
        (
            signed("boot", &boot, "avb", |it| it.command_line("androidboot.vbmeta.size=0")),
            "which is the loader's",
            Cause::BadCommandLine,
        ),
        (
            signed("boot", &boot, "avb", |it| it.command_line(&"a".repeat(1500))),
            "of 2047 allowed",
            Cause::BadCommandLine,
        ),
    ] {
        locked.clone().flash("boot_a", &image).boot().is("b green", message).because(cause);
        unlocked.clone().flash("boot_a", &image).boot().is("b orange", message);
    }
    unlocked
        .clone()
        .flip("bootloader_a", 5000)
        .boot()
        .is("b orange", "bl1: it does not match")
        .because(Cause::DigestMismatch);
}

#[test]
fn each_state_boots_what_its_own_key_has_signed() {
    let folder = fixture::device("");
    for (lifecycle, own) in [
        (Lifecycle::Dev, ""),
        (Lifecycle::Mfg, "mfg"),
        (Lifecycle::Locked, "avb"),
        (Lifecycle::Rma, "rma"),
    ] {
        for signer in ["avb", "mfg", "rma"] {
            let mut device = Device::load(&folder);
            device.fuses.lifecycle = lifecycle;
            let boot = device.flash("vbmeta_a", &vbmeta(signer, |it| it)).boot();
            if own.is_empty() || own == signer {
                let boot = boot.is(if own.is_empty() { "a orange" } else { "a green" }, "");
                assert_eq!(boot.handover().is_debug(), lifecycle != Lifecycle::Locked);
            } else {
                assert!(
                    boot.log.starts_with("slot a is unbootable: vbmeta_a: it is signed by key")
                );
            }
        }
    }
}

#[test]
fn pvmfw_s_secret_is_the_one_that_openssl_derives_from_the_format() {
    let mut device = Device::new("--rollback-index 3");
    let nonce = device.with(|_, chip| Lock::read(chip)).unwrap().nonce;
    let [root, bl2, avb] = ["root", "bl2", "avb"].map(|name| sha512(key(name).public_key()));
    let mut seal = device.secret.to_vec();
    for (authority, hidden) in
        [(root, vec![0; 64]), (bl2, vec![0; 64]), (sha512(&avb.repeat(5)), sha512(&nonce))]
    {
        seal = openssl_kdf(32, &seal, &[authority, vec![1], hidden].concat(), "CDI_Seal");
    }
    let boot = device.boot();
    assert_eq!(boot.seal()[..], seal);
    let stages = boot.handover().certificates().to_vec();
    let stages: Vec<_> = stages
        .iter()
        .map(|it| (it.name.as_deref().unwrap(), it.security_version, it.mode))
        .collect();
    assert_eq!(stages, ["bl1", "bl2", "pvmfw"].map(|name| (name, Some(3), Mode::Normal)));
}

#[test]
fn sealing_survives_new_code_and_attestation_does_not() {
    let device = Device::new("");
    let first = device.clone().boot();
    assert_eq!(
        device.clone().flip("boot_a", 0).boot().handover().cdi_attest(),
        first.handover().cdi_attest()
    );
    for (name, image) in [
        ("boot", android::boot(&kernel(b"newer"), b"", "")),
        ("vendor_boot", android::vendor_boot(b"newer", "")),
        ("pvmfw", android::boot(&[7; 8000], b"", "")),
    ] {
        let next = device
            .clone()
            .flash(&format!("{name}_a"), &signed(name, &image.unwrap(), "avb", |it| it))
            .boot()
            .is("a green", "");
        assert!(
            next.seal() == first.seal()
                && next.handover().cdi_attest() != first.handover().cdi_attest()
        );
    }
}

#[test]
fn another_lock_state_or_nonce_gives_other_secrets() {
    let mut device = Device::new("");
    let (lock, locked) = (device.with(|_, chip| Lock::read(chip)).unwrap(), device.boot());
    let mut with = |lock: Lock| {
        device.with(|_, chip| chip.reset().and_then(|()| lock.write(chip))).unwrap();
        device.clone()
    };
    assert_ne!(
        with(Lock { nonce: [0; 30], ..lock }).boot().is("a green", "").seal(),
        locked.seal()
    );
    let mut device = with(Lock { is_unlocked: true, ..lock });
    let orange = device.boot().is("a orange", "");
    assert_eq!(orange.handover().certificates()[2].mode, Mode::Debug);
    assert_ne!(orange.seal(), locked.seal());
    let changed = device.flip("pvmfw_a", 4096).boot().is("a orange", "does not match");
    assert_ne!(changed.handover().cdi_attest(), orange.handover().cdi_attest());

    device
        .with(|_, chip| {
            chip.reset().and_then(|()| Ok(board::storage(chip)?.set_bound(1, &[0; 32], &[0; 32])?))
        })
        .unwrap();
    device.boot().is("nothing", "the hardware failed").because(Cause::BoardIo);
}

#[test]
fn a_running_system_changes_no_index_and_no_lock_and_only_a_green_one_allows_unlocking() {
    for (flags, may_allow) in [("", true), ("--state unlocked", false)] {
        let mut device = Device::new(flags);
        device.boot();
        device.with(|_, chip| {
            assert_eq!(board::storage(chip).unwrap().set_index(2, 9), Err(Status(0x6985)));
            let unlocked = Lock { is_unlocked: true, nonce: [0; 30] }.write(chip);
            for error in [unlocked.unwrap_err(), chip.take_secret().unwrap_err()] {
                assert_eq!(error.cause(), Cause::BoardRefused);
            }
            assert_eq!(board::allow_unlock(chip, true).is_ok(), may_allow);
        });
        device.boot();
        assert_eq!(device.with(|_, chip| board::is_unlock_allowed(chip)), Ok(may_allow));
    }
}

#[test]
fn no_byte_of_a_partition_is_read_twice_and_the_other_slot_is_not_read() {
    for flags in ["", "--state unlocked"] {
        let mut device = Device::new(flags);
        let partitions = device.with(|drive, _| drive.partitions().to_vec());
        device.boot();
        let events = device.disk.events.take();
        for partition in partitions.iter().filter(|it| it.name != "misc") {
            let reads = events.iter().filter_map(|it| {
                if let Event::Read(range) = it {
                    Some(range).filter(|it| !it.is_empty())
                } else {
                    None
                }
            });
            let mut reads: Vec<_> = reads
                .filter(|it| {
                    (partition.start..partition.start + partition.size).contains(&it.start)
                })
                .collect();
            reads.sort_by_key(|it| (it.start, it.end));
            let is_verified =
                partition.name.strip_suffix("_a").is_some_and(|it| VERIFIED.contains(&it));
            assert_eq!(reads.is_empty(), !is_verified, "{}", partition.name);
            assert!(
                reads.windows(2).all(|it| it[0].end <= it[1].start),
                "{}: {reads:x?}",
                partition.name
            );
        }
        assert!(!events.iter().any(|it| matches!(it, Event::Write(..))));
    }
}

#[test]
fn recovery_is_verified_and_gets_no_pvmfw() {
    let mut device = Device::new("");
    device.with(|drive, _| Request::Recovery.write(drive)).unwrap();
    let boot =
        device.clone().flip("bootloader_a", 700_000).boot().is("recovery green", "slot a: bl2: ");
    assert!(boot.plan().pvmfw.is_empty() && !boot.command_line().contains("force_normal_boot"));
    assert_eq!(boot.memory(&boot.plan().initrd), b"rescue");
    device
        .flip("recovery", 4096)
        .boot()
        .is("a green", "recovery does not boot: recovery: it does not match");
    device.flip("boot_a", 0).flip("dtbo_b", 0).boot().is("nothing", "ends in Ok(Fastboot)");
    device
        .flip("bootloader_a", 0)
        .flip("bootloader_b", 0)
        .boot()
        .is("nothing", "neither bootloader verifies")
        .because(Cause::NoBootloader);
}

#[test]
fn a_device_from_the_first_release_gives_the_same_secrets() {
    let folder = fixture::release();
    folder.write("d.tar.xz", &vector("frozen/device-1.tar.xz"));
    folder.shell("tar -xf d.tar.xz");
    assert_eq!(folder.json("status d")["active_slot"], "a");
    let (mut device, frozen) = (Device::load(&folder), vector("frozen/device-1.config"));
    let old = Handover::verify(Config::parse(&frozen).unwrap().handover()).unwrap();
    let boot = device.clone().boot().is("a green", "");
    assert_eq!(boot.seal(), *old.cdi_seal());

    // That release's BL2 measured what today's does, and left the stored indexes out. Behind today's
    // ROM and BL1, it writes the same bytes as it did then.
    let today = boot.handover().certificates()[2].clone();
    let mut stage = Stage::new("pvmfw", today.security_version.unwrap(), today.mode);
    [stage.code, stage.authority] =
        [today.code, today.authority].map(|it| it.unwrap().try_into().unwrap());
    let of_bl2 = device.with(|drive, chip| {
        chip.reset().unwrap();
        *stage.hidden = Stage::digest(&Lock::read(chip).unwrap().nonce);
        let bl1 = early::rom(drive, chip, &|_| Ok(()), &|_| ()).unwrap().handoff;
        early::bl1(&bl1, chip).unwrap().handoff.handover
    });
    let handover = Handover::verify(&of_bl2).unwrap().derive(&stage).unwrap();
    let mut config = config_header::Builder::new(&handover).build().unwrap();
    config.resize(frozen.len(), 0);
    assert_eq!(config, frozen);
}
