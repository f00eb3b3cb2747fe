//! Flashing a stock layout: `fastboot flashall`, `update-super`, and `vbmeta_system` in MFG and RMA.

use loader_core::disk::Source;
use test_support::{Server, vector};

use crate::android_build::{self, IMAGES};
use crate::fixture::{noise, read};
use crate::matrix::Bench;
use crate::power::record;
use crate::protocol::{has_written, talk};
use crate::simulation::Device;
use crate::stock::stock;

const EMPTY: &str = "android/super_empty.img";
const VIRTUAL_AB: &str = "android/super_empty-virtual-ab.img";

fn bench(state: &str) -> Bench {
    let folder = stock(state);
    Bench { server: Server::start(&folder, "fastboot d --listen 127.0.0.1:0"), folder }
}

#[test]
fn flashall_writes_the_physical_partitions_and_those_of_a_super_empty_img() {
    let Bench { folder, server } = bench("unlocked");
    folder.write("r2/super_empty.img", &vector(EMPTY));
    folder.write("r2/odm.img", &noise(1, 1 << 16));
    folder.write("r2/android-info.txt", b"require board=pvmfw\n");
    folder.shell(&format!(
        "ANDROID_PRODUCT_OUT=r2 timeout 120 fastboot -s tcp:{} flashall 2>&1",
        server.address
    ));
    server.finish();
    assert!(read(&folder, "super", (1 << 20) + (1 << 16))[1 << 20..] == folder.read("r2/odm.img"));
    for name in ["boot", "system", "vbmeta_system", "vbmeta"] {
        let image = folder.read(&format!("r2/{name}.img"));
        assert!(read(&folder, &format!("{name}_a"), image.len()) == image, "{name}");
    }
    let boot = Device::load(&folder).boot().is("a orange", "");
    assert!(!boot.log.contains("this passes"), "{}", boot.log);
}

/// fastbootd's last reply to a download of `image`, and then to `command`.
fn send(device: &mut Device, image: &[u8], command: &str) -> String {
    let download = format!("download:{:08x}", image.len());
    talk(device, true, &[download.as_bytes(), image, command.as_bytes()]).pop().unwrap()
}

#[test]
fn update_super_keeps_what_is_not_the_current_slot_s_unless_it_wipes() {
    let mut full = Device::new("--state unlocked");
    for name in ["odm_a", "odm_b", "extra"] {
        let create = format!("create-logical-partition:{name}:4096");
        assert_eq!(talk(&mut full, true, &[create.as_bytes()]), ["OKAY"]);
        assert_eq!(send(&mut full, name.as_bytes(), &format!("flash:{name}")), "OKAY");
    }
    let sizes = |device: &mut Device| {
        let ask = ["odm_a", "odm_b", "extra"].map(|name| format!("getvar:partition-size:{name}"));
        let replies = talk(device, true, &ask.each_ref().map(|it| it.as_bytes()));
        replies
            .iter()
            .map(|it| it.strip_prefix("OKAY").unwrap_or("none"))
            .collect::<Vec<_>>()
            .join(" ")
    };
    for (image, command, expected) in [
        (EMPTY, "update-super:super", "0x0 0x1000 0x1000"),
        (VIRTUAL_AB, "update-super:super", "0x0 0x0 0x1000"),
        (EMPTY, "update-super:super:wipe", "0x0 0x0 none"),
    ] {
        let mut device = full.clone();
        assert_eq!(send(&mut device, &vector(image), command), "OKAY");
        assert_eq!(sizes(&mut device), expected, "{image} {command}");
    }

    // What is kept stays where it was, and new content goes around it.
    assert_eq!(send(&mut full, &vector(EMPTY), "update-super:super"), "OKAY");
    assert_eq!(talk(&mut full, true, &[b"resize-logical-partition:odm_a:3145728"]), ["OKAY"]);
    assert_eq!(send(&mut full, &[7; 3 << 20], "flash:odm_a"), "OKAY");
    assert_eq!(full.with(|drive, _| drive.read_vec("super", 2 << 20, 5)).unwrap(), b"odm_b");
    let reply =
        talk(&mut full, true, &[b"resize-logical-partition:odm_a:130000000"]).pop().unwrap();
    assert!(reply.contains("its group has no room"), "{reply}");

    let mut damaged = vector(EMPTY);
    damaged[4400] ^= 1;
    for (image, command, message) in [
        (damaged, "update-super:super", "it is no super_empty.img"),
        (vector(EMPTY)[..4200].into(), "update-super:super", "it is no super_empty.img"),
        (vector(EMPTY), "update-super:boot_a", "give super"),
    ] {
        let mut reply = String::new();
        let events = record(&mut full, |device| reply = send(device, &image, command));
        assert!(reply.contains(message) && !has_written(&events), "{reply}");
    }
    let reply = talk(&mut full, false, &[b"update-super:super"]).pop().unwrap();
    assert!(reply.contains("fastboot reboot fastboot"), "{reply}");
    let reply = talk(&mut Device::new(""), true, &[b"update-super:super"]).pop().unwrap();
    assert!(reply.contains("denied while the device is locked"), "{reply}");
}

#[test]
fn a_new_device_has_the_super_that_its_images_ask_for() {
    let folder = stock("unlocked");
    let large = vector("android/super_empty-8gib.img");
    let reply = send(&mut Device::load(&folder), &large, "update-super:super");
    assert!(reply.contains("8589934592 bytes, where super has 268435456"), "{reply}");
    folder.write("r1/super_empty.img", &large);
    folder.shell("rm -r d");
    folder.run("create d --keys keys --images r1 --signed --state unlocked");
    assert_eq!(send(&mut Device::load(&folder), &large, "update-super:super"), "OKAY");
}

#[test]
fn the_factory_and_repair_take_a_rightly_signed_vbmeta_system_and_what_it_covers() {
    for state in ["mfg", "rma"] {
        let bench = bench(state);
        bench.refused("flash system r2/system.img", "not the image that the vbmeta");
        bench.refused("flash vbmeta_system r2/vbmeta.img", "signed by another key");
        bench.refused("flash vbmeta r2/vbmeta_system.img", "signed by another key");
        bench
            .folder
            .write("bad", &[bench.folder.read("r2/vbmeta_system.img"), b"evil".into()].concat());
        bench.refused("flash vbmeta_system bad", "no signature covers");
        let rest = IMAGES.into_iter().filter(|name| !name.starts_with("vbmeta"));
        for name in ["vbmeta", "vbmeta_system"].into_iter().chain(rest) {
            bench.allowed(&format!("flash {name} r2/{name}.img"));
        }
        assert!(read(&bench.folder, "system_a", 3 << 12) == bench.folder.read("images/system.img"));
        Device::load(&bench.folder).boot().is("a green", "");

        // A vbmeta_system on the disk that the chain's key has not signed covers nothing.
        bench.folder.shell("cp keys/stranger.pem keys/ota.pem");
        android_build::sign(&bench.folder, "theirs", state, 3);
        bench.allowed("flash vbmeta theirs/vbmeta.img");
        bench.refused("flash system r2/system.img", "only signed images are allowed");
        bench.allowed("erase vbmeta");
        bench.refused(
            "flash vbmeta_system theirs/vbmeta_system.img",
            "no valid vbmeta on the device chains to it",
        );
    }
}

#[test]
fn a_large_stock_image_follows_its_hash_tree_in_pieces() {
    let folder = stock("mfg");
    folder.write("images/system.img", &noise(2, 3 << 20));
    android_build::sign(&folder, "large", "mfg", 2);
    folder.shell("rm -r d");
    folder.run("create d --keys keys --images r1 --signed --state mfg --download-buffer 1");
    folder.run("sign --keys keys --images large --signed --state mfg -o own");
    let bench = Bench { server: Server::start(&folder, "fastboot d --listen 127.0.0.1:0"), folder };
    for file in ["vbmeta_system.img", "system.tree", "system.img"] {
        bench.allowed(&format!("flash {} own/{file}", file.split('.').next().unwrap()));
    }
    assert!(read(&bench.folder, "system_a", 3 << 20) == noise(2, 3 << 20));
}
