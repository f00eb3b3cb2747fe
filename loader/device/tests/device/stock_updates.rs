//! Updates as Android's build makes them: in a zip, with bzip2, and for any partition of a slot.

use loader_core::Cause;

use crate::android_build::{self, IMAGES, number, optional_postinstall, package};
use crate::fixture::{self, RELEASE, on_disk, read};
use crate::ota::refuses;
use crate::server::{State, serve};
use crate::simulation::Device;
use crate::stock::stock;

#[test]
fn a_zip_is_applied_from_a_file_a_padded_disk_or_a_server() {
    let folder = stock("locked");
    let seal = Device::load(&folder).boot().seal();
    // No vbmeta covers `modem`, and the disk's own tools have added it.
    folder.shell("sgdisk -d 27 -n 0:0:+1M -c 0:modem_a -n 0:0:+1M -c 0:modem_b d/disk.img; echo radio >r2/modem.img");
    package(&folder, "r2", &[&IMAGES[..], &["modem"]].concat(), &optional_postinstall());
    folder.shell("cp update.zip padded && truncate -s %1M padded");
    let (url, server) = serve(folder.read("update.zip"));
    for (package, ignores_ranges) in
        [("update.zip", false), ("padded", false), (&url, false), (&url, true)]
    {
        *server.lock().unwrap() = State { ignores_ranges, ..State::default() };
        // The package has no bootloader, so the slot gets the running one.
        on_disk(&folder, |drive| {
            ["bootloader_b", "system_b", "modem_b"]
                .map(|name| drive.write(name, 0, b"stale").unwrap())
        });
        let text = folder.run(&format!("ota apply d {package}"));
        assert!(text.contains("the optional program to run after system is skipped"), "{text}");
        assert!(read(&folder, "system_b", 3 << 12) == folder.read("images/system.img"));
        assert_eq!(read(&folder, "modem_b", 5), b"radio");
        assert_eq!(Device::load(&folder).boot().is("b green", "").seal(), seal);
    }

    let size = folder.read("update.zip").len();
    server.lock().unwrap().cut = Some(size - 1);
    refuses(&folder, &url, &url, Cause::DownloadFailed);
    folder.run("ota create --keys keys --images r2 --signed --rollback-index 50 -o ours");
    assert_eq!(folder.json("ota apply d ours")["slot"], "b");
}

#[test]
fn what_the_client_cannot_do_is_named_and_writes_nothing() {
    let folder = stock("locked");
    folder.shell("cp r2/dtb.img r2/modem.img");
    let without = |name| IMAGES.into_iter().filter(|&it| it != name).collect::<Vec<_>>();
    for (names, fields, message) in [
        (IMAGES.to_vec(), number(2, 1), "a program that must run afterwards"),
        ([&IMAGES[..], &["modem"]].concat(), vec![], "\\\"modem\\\" is no partition of a slot"),
        (without("vbmeta_system"), vec![], "it lacks vbmeta_system"),
        (without("system"), vec![], "it lacks system"),
        (without("dtb"), vec![], "it lacks dtb"),
    ] {
        package(&folder, "r2", &names, &fields);
        refuses(&folder, "update.zip", message, Cause::UnsupportedPackage);
    }
    folder.shell("cp r1/dtb.img r2/dtbo.img");
    package(&folder, "r2", &IMAGES, &[]);
    refuses(&folder, "update.zip", "dtbo does not match", Cause::DigestMismatch);

    package(&folder, "r1", &IMAGES, &[]);
    for (script, message, cause) in [
        ("zip -q bad.zip metadata", "without a payload.bin", Cause::UnsupportedPackage),
        ("zip -q -9 bad.zip payload.bin", "use `zip -0`", Cause::UnsupportedPackage),
        ("head -c -200 update.zip >bad.zip", "damaged or cut short", Cause::BadPackage),
        (
            "mkdir many; (cd many; touch $(seq 1025)); zip -qr bad.zip many; zip -q0 bad.zip payload.bin",
            "more than 1024 files",
            Cause::UnsupportedPackage,
        ),
        ("truncate -s -1 payload.bin; zip -q0 bad.zip payload.bin", "cut short", Cause::BadPackage),
    ] {
        folder.shell(&format!("rm -f bad.zip; {script}"));
        refuses(&folder, "bad.zip", message, cause);
    }
}

#[test]
fn an_update_may_not_take_the_rollback_location_of_the_device_s_recovery() {
    let folder = stock("locked");
    // The recovery that `sign` makes has the location that these images give to `boot`.
    folder.write("images/product.img", &fixture::noise(3, 2 << 12));
    folder.run(&format!("sign {RELEASE} -o ours"));
    let image = folder.read("ours/recovery.img");
    on_disk(&folder, |drive| {
        drive.write("recovery", 0, &image).unwrap();
        drive.place_footer("recovery", image.len() as u64).unwrap();
    });
    android_build::package(&folder, "r2", &IMAGES, &[]);
    refuses(&folder, "update.zip", "boot has recovery's rollback location 3", Cause::BadVbmeta);
}
