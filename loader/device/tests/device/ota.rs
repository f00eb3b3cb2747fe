//! Updates. TC-OTA-010 needs Linux, and is in `crosvm_tests`.

use std::io::Read;

use avb::HashAlgorithm;
use file_formats::android;
use loader_core::Cause;
use loader_core::bl2::SLOTTED;
use loader_core::misc::{BootSlot, BootSlots};
use loader_update::Client;
use test_support::{Folder, filter, vector};

use crate::fixture::{self, RELEASE, contents, kernel, key, noise};
use crate::server::serve;
use crate::simulation::{Device, Event};

/// A device at rollback index 1, and the package `update` at 2, with another kernel and system.
pub fn with_update() -> Folder {
    let folder = fixture::device("--rollback-index 1");
    folder.write("images/boot.img", &android::boot(&kernel(b"new"), b"", "").unwrap());
    folder.write(
        "images/system.img",
        &[noise(5, 40_000), vec![0; 2 << 20], noise(6, 40_000)].concat(),
    );
    folder.run(&format!("ota create {RELEASE} --rollback-index 2 -o update"));
    folder
}

/// Demands that `ota apply` fails with this message and code, and that nothing is written.
#[track_caller]
pub fn refuses(folder: &Folder, arguments: &str, message: &str, cause: impl Into<Option<Cause>>) {
    let before = contents(folder);
    let facts = folder.json(&format!("ota apply d {arguments}"));
    let error = facts["error"].to_string();
    assert!(error.contains(message), "{message}: {error}");
    assert_eq!(facts["code"].as_str(), cause.into().map(Cause::code), "{error}");
    assert!(contents(folder) == before, "{error}");
}

fn manifest_end(package: &[u8]) -> usize {
    24 + u64::from_be_bytes(package[12..20].try_into().unwrap()) as usize
}

/// `package` with another header and manifest, and with both signatures made again.
fn resigned(package: &[u8], head: &[u8]) -> Vec<u8> {
    let size = u32::from_be_bytes(package[20..24].try_into().unwrap()) as usize;
    let (message, rest) = package[manifest_end(package)..].split_at(size);
    let sign = |bytes: &[u8]| {
        let digest = filter(&["openssl", "sha256", "-binary"], bytes);
        let signature = key("ota").sign(HashAlgorithm::Sha256, &digest).unwrap();
        [&message[..6], &signature, &message[262..]].concat()
    };
    let head = [&head[..12], &(head.len() as u64 - 24).to_be_bytes(), &head[20..]].concat();
    let chunks = &rest[..rest.len() - size];
    [&head[..], &sign(&head), chunks, &sign(&[&head[..], chunks].concat())].concat()
}

/// A package that is signed as it should be, around images that `edit` has changed after their
/// signing.
fn repack(folder: &Folder, edit: impl Fn(&str, &mut Vec<u8>)) {
    folder.shell("rm -rf signed");
    folder.run(&format!("sign {RELEASE} --rollback-index 2 -o signed"));
    let mut images = SLOTTED.map(|name| folder.read(&format!("signed/{name}.img")));
    SLOTTED.iter().zip(&mut images).for_each(|(name, image)| edit(name, image));
    let mut readers = images.each_ref().map(|it| &it[..]);
    let mut named: Vec<_> = SLOTTED
        .into_iter()
        .zip(&mut readers)
        .map(|(name, it)| (name, it as &mut dyn Read))
        .collect();
    let mut package = vec![];
    loader_update::create(&mut named, key("ota"), &tempfile::tempfile().unwrap(), &mut package)
        .unwrap();
    folder.write("bad", &package);
}

#[test]
fn an_update_writes_only_the_other_slot_and_is_on_trial_until_it_is_marked() {
    let folder = with_update();
    let mut device = Device::load(&folder);
    let seal = device.clone().boot().seal();
    let package = folder.0.path().join("update");
    let partitions = device.with(|drive, board| {
        let client = Client {
            board,
            running: Some(BootSlot::A),
            battery: None,
            min_battery: 0,
            staging: folder.0.path(),
            log: &|_| (),
        };
        assert_eq!(client.apply(drive, &package).unwrap(), BootSlot::B);
        drive.partitions().to_vec()
    });
    let name = |at: &u64| &partitions.iter().rfind(|it| it.start <= *at).unwrap().name;
    let events = device.disk.events.take();
    let mut written: Vec<_> = events
        .iter()
        .filter_map(|it| if let Event::Write(at, _) = it { Some(name(at)) } else { None })
        .collect();
    written.dedup();
    let expected = [
        vec!["misc".into(), "vbmeta_b".into()],
        SLOTTED.map(|it| format!("{it}_b")).into(),
        vec!["misc".into()],
    ];
    assert_eq!(written, expected.concat().iter().collect::<Vec<_>>());

    assert_eq!(folder.json("ota apply d update")["slot"], "b");
    folder.fails(1, "ota mark-successful d", "slot b has not booted yet");
    assert_eq!(folder.json("ota mark-successful d")["code"], Cause::SlotNotProven.code());
    assert_eq!(folder.json("boot d")["slot"], "b");
    refuses(&folder, "update", "slot b is still on trial", Cause::SlotOnTrial);
    folder.run("ota mark-successful d");
    let boot = Device::load(&folder).boot().is("b green", "");
    assert!(boot.seal() == seal && boot.memory(&boot.plan().kernel).starts_with(&kernel(b"new")));
    assert_eq!(folder.json("ota apply d update")["slot"], "a");
    assert!(
        folder.make(&format!("ota create {RELEASE} --rollback-index 2")) == folder.read("update")
    );
}

#[test]
fn tc_ota_001_a_bad_signature_aborts_before_any_write() {
    let folder = with_update();
    let good = folder.read("update");
    let end = manifest_end(&good);
    for (at, message, cause) in [
        (30, "the signature of its manifest does not verify", Cause::BadSignature),
        (end + 50, "the signature of its manifest does not verify", Cause::BadSignature),
        (good.len() / 2, "does not match its signed hash", Cause::DigestMismatch),
        (good.len() - 300, "does not match its signed hash", Cause::DigestMismatch),
        (good.len() - 50, "the signature of its payload does not verify", Cause::BadSignature),
    ] {
        let mut bad = good.clone();
        bad[at] ^= 1;
        folder.write("bad", &bad);
        refuses(&folder, "bad", message, cause);
    }
    folder.write("signature", &good[end + 6..][..256]);
    folder.write("signed", &good[..end]);
    assert_eq!(
        folder.shell("openssl dgst -sha256 -prverify keys/ota.pem -signature signature signed"),
        b"Verified OK\n"
    );
}

#[test]
fn tc_ota_002_a_wrong_key_is_logged_as_a_key_id_mismatch() {
    let folder = with_update();
    folder.shell("cp keys/stranger.pem keys/ota.pem");
    folder.run(&format!("ota create {RELEASE} --rollback-index 2 -o bad"));
    let id =
        |name| hex::encode(&filter(&["openssl", "sha256", "-binary"], key(name).public_key())[..8]);
    refuses(
        &folder,
        "bad",
        &format!(
            "key_id mismatch: it is signed by key {}, and the device trusts {}",
            id("stranger"),
            id("ota")
        ),
        Cause::WrongKey,
    );
}

#[test]
fn tc_ota_003_a_rollback_is_refused_by_the_client_and_by_the_bootloader() {
    let folder = with_update();
    folder.run(&format!("ota create {RELEASE} -o bad"));
    refuses(
        &folder,
        "bad",
        "its rollback index 0 is below the running system's 1",
        Cause::RolledBack,
    );
    folder.run("boot d");
    refuses(&folder, "bad", "its rollback index 0 is below the stored 1", Cause::RolledBack);

    folder.run(&format!("sign {RELEASE} -o old"));
    let mut device = Device::load(&folder);
    for name in SLOTTED {
        device.flash(&format!("{name}_b"), &folder.read(&format!("old/{name}.img")));
    }
    device
        .edit_slots(|slots| slots.activate(BootSlot::B))
        .boot()
        .is("a green", "below the stored 1");
}

#[test]
fn tc_ota_004_a_corrupt_vbmeta_never_makes_the_slot_bootable() {
    let folder = with_update();
    for (part, at, message, cause) in [
        ("vbmeta", 0, "vbmeta: it has no vbmeta", Cause::Unsigned),
        ("vbmeta", 20, "vbmeta: the vbmeta lies outside", Cause::BadVbmeta),
        ("vbmeta", 700, "vbmeta: the vbmeta does not match its own hash", Cause::BadSignature),
        ("pvmfw", 5000, "pvmfw does not match its signed digest", Cause::DigestMismatch),
        ("bootloader", 5000, "bl1: it does not match its signed digest", Cause::DigestMismatch),
    ] {
        repack(&folder, |name, image| {
            if name == part {
                image[at] ^= 1;
            }
        });
        refuses(&folder, "bad", message, cause);
    }
    assert_eq!(folder.json("status d")["active_slot"], "a");
}

#[test]
fn tc_ota_005_a_download_resumes_from_the_last_verified_chunk() {
    let folder = with_update();
    let package = folder.read("update");
    let (url, server) = serve(package.clone());
    server.lock().unwrap().cut = Some(package.len() - 40_000);
    refuses(&folder, &url, "run this again to resume it", Cause::DownloadFailed);
    let mut staged = folder.read("d/ota/update.part");
    let stored = staged.len();
    assert!(stored > package.len() / 2 && package.starts_with(&staged));

    // What was stored is not trusted either.
    staged[stored - 1] ^= 1;
    folder.write("d/ota/update.part", &staged);
    *server.lock().unwrap() = Default::default();
    assert!(folder.run(&format!("ota apply d {url}")).contains("resuming after chunk"));
    let [0, resumed] = server.lock().unwrap().requests[..] else { panic!() };
    assert!(
        stored - 50_000 < resumed
            && resumed < stored
            && package[resumed..].starts_with(b"\xfd7zXZ")
    );
    assert!(!folder.0.path().join("d/ota/update.part").exists());

    for (portion, ignores_ranges) in [(Some(50_001), false), (None, true)] {
        *server.lock().unwrap() =
            crate::server::State { portion, ignores_ranges, ..Default::default() };
        folder.run(&format!("ota apply d {url}"));
    }
    refuses(&folder, &format!("{url}.absent"), "404", Cause::DownloadFailed);
    refuses(&folder, &url.replace("http", "https"), "https:// is not supported", None);
}

#[test]
fn tc_ota_006_after_a_power_loss_the_slot_is_unbootable_and_the_active_one_goes_on() {
    let folder = with_update();
    let before = Device::load(&folder);
    let events = crate::power::update(&mut before.clone(), &folder);
    let writes: Vec<_> =
        (0..events.len()).filter(|&at| matches!(events[at], Event::Write(..))).collect();
    let mut device = crate::power::after(&before, &events[..writes[writes.len() / 2]]);
    assert!(!device.slots().get(BootSlot::B).is_bootable());
    device.boot().is("a green", "");
    device
        .clone()
        .edit_slots(|slots| slots.activate(BootSlot::B))
        .boot()
        .is("a green", "slot b is unbootable");
    crate::power::update(&mut device, &folder);
    device.boot().is("b green", "");
}

#[test]
fn tc_ota_007_without_space_nothing_starts() {
    let folder = with_update();
    let (url, server) = serve(folder.read("update"));
    let before = contents(&folder);
    folder.program("full", &format!("mkdir small; mount -t tmpfs -o size=64k a small; pvmfw-device ota apply d {url} --staging small 2>&1; ls small"));
    let text = String::from_utf8(folder.shell("unshare --map-root-user --mount full")).unwrap();
    assert!(
        text.contains("insufficient space") && text.ends_with("has room for 65536\n"),
        "{text}"
    );
    assert!(contents(&folder) == before && server.lock().unwrap().requests == [0]);

    repack(&folder, |name, image| {
        image.resize(if name == "pvmfw" { 5 << 20 } else { image.len() }, 0)
    });
    refuses(
        &folder,
        "bad",
        "insufficient space: its pvmfw has 5242880 bytes, and the partition 4194304",
        Cause::NoSpace,
    );
}

#[test]
fn tc_ota_008_a_low_battery_needs_a_charger() {
    let folder = with_update();
    refuses(
        &folder,
        "update --battery 19",
        "the battery is at 19%; charge it to 20%",
        Cause::LowBattery,
    );
    refuses(&folder, "update --battery 49 --min-battery 50", "charge it to 50%", Cause::LowBattery);
    for flags in ["20", "1 --charging", "10 --min-battery 10"] {
        folder.run(&format!("ota apply d update --battery {flags}"));
    }
}

#[test]
fn tc_ota_009_after_two_failed_boots_the_previous_slot_is_back() {
    let folder = fixture::device("");
    folder.write("images/boot.img", &android::boot(&fixture::crashing_kernel(), b"", "").unwrap());
    folder.run(&format!("ota create {RELEASE} --rollback-index 5 -o update"));
    folder.run("ota apply d update");
    let text = folder.run("boot d");
    let started: Vec<_> =
        text.lines().filter_map(|it| it.strip_prefix("bl2: starting slot ")).collect();
    assert_eq!(started, ["b, green", "b, green", "a, green"]);
    let status = folder.json("status d");
    assert!(status["active_slot"] == "a" && status["rollback_indexes"]["vbmeta"] == 0, "{status}");
    assert_eq!(folder.json("ota apply d update")["slot"], "b");
}

#[test]
fn a_malformed_package_is_named_and_writes_nothing() {
    let folder = with_update();
    let good = folder.read("update");
    let end = manifest_end(&good);
    let with = |at: usize, bytes: &[u8]| [&good[..at], bytes, &good[at + bytes.len()..]].concat();
    let find = |text: &[u8], from| {
        from + good[from..].windows(text.len()).position(|it| it == text).unwrap()
    };
    let edited = |from: &[u8], to: &[u8]| {
        let at = if from.is_empty() { end } else { find(from, 0) };
        resigned(&good, &[&good[..at], to, &good[at + from.len()..end]].concat())
    };
    // The vbmeta's message gets a tag that means nothing.
    let without_vbmeta = with(find(b"\x0a\x06vbmeta", 0) - 2, b"\x72");
    // Its chunk stays, but `vendor` has three blocks, not four, and so does its extent.
    let vendor = find(b"\x0a\x06vendor", 0);
    let mut overfull = with(find(b"\x08\x80\x80\x01", vendor), b"\x08\x80\xe0\x00");
    overfull[find(b"\x08\x00\x10\x04", vendor) + 3] = 3;
    for (package, message, cause) in [
        (vec![], "it is cut short", Cause::BadPackage),
        (good[..good.len() - 1].into(), "it is cut short", Cause::BadPackage),
        (with(0, b"PK"), "a zip that is damaged", Cause::BadPackage),
        (with(0, b"x"), "not an update package", Cause::BadPackage),
        (with(11, &[1]), "its version 1", Cause::UnsupportedPackage),
        (with(12, &[0xff]), "the limit of 4 MiB", Cause::UnsupportedPackage),
        (with(20, &[0xff]), "the limit of 16 KiB", Cause::UnsupportedPackage),
        (with(20, &[0; 4]), "is missing or malformed", Cause::Unsigned),
        (edited(b"", b"\xff"), "its manifest is malformed", Cause::BadPackage),
        (edited(b"", b"\x60\x09"), "not a full update", Cause::UnsupportedPackage),
        (edited(b"", b"\x80\x01\x01"), "not a full update", Cause::UnsupportedPackage),
        (edited(b"", b"\x18\x80\x04"), "its blocks do not have 4096", Cause::UnsupportedPackage),
        (edited(b"", b"\x20\x01"), "not behind its chunks", Cause::BadPackage),
        (edited(b"\x04dtbo", b"\x04misc"), "no partition of a slot", Cause::UnsupportedPackage),
        (edited(b"\x04dtbo", b"\x04boot"), "twice", Cause::BadPackage),
        (
            edited(b"\x08\x08\x10\x00", b"\x08\x04\x10\x00"),
            "it has operation 4",
            Cause::UnsupportedPackage,
        ),
        (
            edited(b"\x08\x08\x10\x00", b"\x08\x08\x10\x01"),
            "do not follow each other",
            Cause::BadPackage,
        ),
        (
            edited(b"\x08\x00\x10\x80\x04", b"\x08\x00\x10\x80\x7f"),
            "the limit of 8 MiB",
            Cause::UnsupportedPackage,
        ),
        (resigned(&good, &without_vbmeta[..end]), "it lacks vbmeta", Cause::UnsupportedPackage),
        (resigned(&good, &overfull[..end]), "does not unpack to 12288 bytes", Cause::BadPackage),
    ] {
        folder.write("bad", &package);
        refuses(&folder, "bad", message, cause);
    }
    refuses(&folder, "images", "Is a directory", None);
    folder.shell("mkdir odd: && echo this is a file, and no URL > odd:/file");
    refuses(&folder, "odd://file", "not an update package", Cause::BadPackage);
}

#[test]
fn a_device_that_was_signed_without_a_key_for_updates_takes_none() {
    let folder = fixture::release();
    folder.shell("rm keys/ota.pem");
    folder.run(&format!("create d {RELEASE}"));
    refuses(&folder, "update", "it was signed without an ota.pem", Cause::NoUpdateKey);
}

#[test]
fn a_slot_that_has_failed_cannot_be_marked_successful() {
    let device = Device::new("");
    for fail in [BootSlots::mark_corrupted, BootSlots::mark_unbootable] {
        let mut device = device.clone();
        device.edit_slots(|slots| fail(slots, BootSlot::A));
        let marked =
            device.with(|drive, _| loader_update::mark_successful(drive, Some(BootSlot::A)));
        assert!(marked.unwrap_err().to_string().contains("slot a has failed"));
    }
}

#[test]
fn a_package_larger_than_the_client_s_memory_is_streamed() {
    let folder = fixture::release();
    folder.write("images/system.img", &noise(7, 2 << 20).repeat(40));
    folder.run(&format!("create d {RELEASE}"));
    folder.run(&format!("ota create {RELEASE} -o update"));
    let package = folder.read("update");
    assert!(package.len() > 80 << 20);
    folder.shell(&format!("ulimit -d 32768 && pvmfw-device ota apply d {}", serve(package).0));
    assert_eq!(folder.json("status d")["active_slot"], "b");
}

#[test]
fn a_package_from_the_first_release_is_applied() {
    let folder = fixture::release();
    folder.write("d.tar.xz", &vector("frozen/device-1.tar.xz"));
    folder.write("update", &vector("frozen/update-1.bin"));
    folder.shell("tar -xf d.tar.xz");
    let seal = Device::load(&folder).boot().seal();
    folder.run("ota apply d update");
    assert_eq!(Device::load(&folder).boot().is("b green", "").seal(), seal);
}
