//! What Linux is handed, from images that real tools have made.

use std::fs;

use file_formats::android;
use loader_core::Cause;
use loader_core::disk::{Disk, Drive};
use loader_core::images::{self, Boot, VendorBoot};
use test_support::{decompile, dtc, filter, root_overlay, vector};

use crate::android_build::table;
use crate::fixture::{self, RELEASE, kernel, key, noise, signed, vbmeta};
use crate::simulation::Device;

/// Boots `device` with this `image` in slot a.
pub fn with(device: &Device, name: &str, image: &[u8]) -> crate::simulation::Boot {
    device.clone().flash(&format!("{name}_a"), &signed(name, image, "avb", |it| it)).boot()
}

#[test]
fn linux_gets_its_kernel_its_ramdisks_its_overlay_and_the_region() {
    let boot = Device::new("").boot();
    let plan = boot.plan();
    assert!(boot.memory(&plan.kernel).starts_with(&kernel(b"system")));
    assert_eq!((plan.kernel.start % (2 << 20), plan.kernel.end - plan.kernel.start), (0, 1 << 20));
    assert_eq!(boot.memory(&plan.initrd), b"vendorgeneric");
    let (region, size) = (boot.memory(&plan.pvmfw), 8192 + 32 + boot.handover().size());
    assert_eq!(
        (plan.pvmfw.start % 65536, region.len(), &region[..5000]),
        (0, 65536, &noise(0, 5000)[..])
    );
    assert_eq!(boot.started.as_ref().unwrap().0.pvmfw, [plan.pvmfw.start, 65536]);
    assert!(region[5000..8192].iter().chain(&region[size..]).all(|&byte| byte == 0));

    let cells = |address: u64| format!("{:#04x} {:#04x}", address >> 32, address as u32);
    let source: String =
        decompile(boot.memory(&plan.tree)).split_whitespace().collect::<Vec<_>>().join(" ");
    for expected in [
        "from-dtbo;".into(),
        format!("linux,initrd-end = <{}>;", cells(plan.initrd.end)),
        format!(
            "reserved-memory {{ #address-cells = <0x02>; #size-cells = <0x02>; ranges; pkvm_guest_firmware {{ \
             compatible = \"linux,pkvm-guest-firmware-memory\"; reg = <{} 0x00 0x10000>; no-map; }}; }};",
            cells(plan.pvmfw.start)
        ),
    ] {
        assert!(source.contains(&expected), "{expected}: {source}");
    }
}

#[test]
fn pvmfw_and_its_config_data_may_have_2_mib() {
    let device = Device { buffer_size: 16 << 20, ..Device::new("") };
    let of = |size| with(&device, "pvmfw", &android::boot(&vec![1; size], b"", "").unwrap());
    of((2 << 20) - 4096).is("a green", "");
    of((2 << 20) - 4095).is("b green", "1 byte to 2 MiB").because(Cause::TooLarge);
}

#[test]
fn on_an_unlocked_device_either_flag_turns_dm_verity_off() {
    let device = Device::new("--state unlocked");
    for (flags, mode) in [(0, "enforcing"), (1, "disabled"), (2, "disabled")] {
        let boot = device.clone().flash("vbmeta_a", &vbmeta("avb", |it| it.flags(flags))).boot();
        assert!(boot.is("a orange", "").command_line().contains(&format!("veritymode={mode}")));
    }
}

#[test]
fn the_command_line_says_what_was_verified() {
    let folder = fixture::device("");
    folder.run(&format!("sign {RELEASE} -o signed"));
    let mut device = Device::load(&folder);
    let top = vbmeta("avb", |it| {
        it.command_line("root=$(ANDROID_SYSTEM_PARTUUID) $(ANDROID_VERITY_MODE)")
    });
    let line = device.flash("vbmeta_a", &top).boot().command_line();

    let sha256 = |bytes: &[u8]| hex::encode(filter(&["openssl", "sha256", "-binary"], bytes));
    let chained = ["boot", "vendor_boot", "dtbo", "pvmfw"]
        .map(|name| folder.read(&format!("signed/{name}.img")));
    let all = [
        top,
        chained.iter().flat_map(|it| avb::Footer::parse(it).unwrap().vbmeta()).copied().collect(),
    ]
    .concat();
    let guid = |number| {
        let text = folder.shell(&format!(
            "sgdisk -i {number} d/disk.img | awk '/unique/ {{ printf tolower($4) }}'"
        ));
        String::from_utf8(text).unwrap()
    };
    let ours = format!(
        "verifiedbootstate=green slot_suffix=_a force_normal_boot=1 veritymode=enforcing vbmeta.device=PARTUUID={} \
         vbmeta.avb_version=1.3 vbmeta.device_state=locked vbmeta.hash_alg=sha256 vbmeta.size={} vbmeta.digest={} \
         vbmeta.public_key_digest={} dtbo_idx=0 vbmeta.boot.hash_alg=sha256 vbmeta.boot.digest={} ",
        guid(17),
        all.len(),
        sha256(&all),
        sha256(key("avb").public_key()),
        sha256(&folder.read("images/boot.img")),
    );
    assert!(line.replace("androidboot.", "").starts_with(&ours), "{line}");
    assert!(
        line.ends_with(&format!(" from=vendor from=boot root={} restart_on_corruption", guid(11))),
        "{line}"
    );
}

#[test]
fn each_version_that_mkbootimg_writes_boots() {
    let folder = fixture::device("");
    let device = Device::load(&folder);
    folder.write("kernel", &kernel(b"theirs"));
    folder.write("ramdisk", b"ramdisk");
    let rival =
        "reserved-memory { a { compatible = \"b\", \"linux,pkvm-guest-firmware-memory\"; }; };";
    folder.write(
        "dtb",
        &dtc(&format!("/ {{ #address-cells = <2>; #size-cells = <1>; theirs; {rival} }};")),
    );
    let long = "a".repeat(600);
    for version in 0..=3 {
        let more = ["--second dtb", "", "--second ramdisk --dtb dtb", ""][version];
        folder.shell(&format!("mkbootimg --header_version {version} --kernel kernel --ramdisk ramdisk --cmdline {long} {more} -o out"));
        let boot = with(&device, "boot", &folder.read("out")).is("a green", "");
        assert!(boot.memory(&boot.plan().kernel).starts_with(&kernel(b"theirs")));
        assert_eq!(boot.memory(&boot.plan().initrd), b"vendorramdisk");
        assert!(boot.command_line().ends_with(&format!("from=vendor {long}")));
        assert_eq!(boot.tree().root().property("theirs").is_some(), version == 2);
    }
    for page in [2048, 4096] {
        folder.shell(&format!("mkbootimg --header_version 3 --pagesize {page} --vendor_ramdisk ramdisk --dtb dtb --vendor_cmdline v --vendor_boot out"));
        let boot = with(&device, "vendor_boot", &folder.read("out")).is("a green", "");
        assert_eq!(boot.memory(&boot.plan().initrd), b"ramdiskgeneric");
        let reserved = boot.tree().node("/reserved-memory").unwrap().clone();
        assert_eq!(
            reserved.children().map(|it| it.property("reg").unwrap().len()).collect::<Vec<_>>(),
            [12]
        );
    }
    let ours = folder.shell("unpack_bootimg --boot_img images/vendor_boot.img >/dev/null --out parts && cat parts/vendor_ramdisk");
    assert_eq!(ours, b"vendor");
}

/// Debian's mkbootimg ends at version 3.
fn vendor_boot_4(bootconfig: &str) -> Vec<u8> {
    let mut image = android::vendor_boot(b"onerescuetwo", "").unwrap();
    image[8] = 4;
    image[2112..2128].copy_from_slice(
        [324, 3, 108, bootconfig.len() as u32].map(u32::to_le_bytes).as_flattened(),
    );
    for entry in [[3, 0, 1], [6, 3, 2], [3, 9, 3]] {
        image.extend(entry.map(u32::to_le_bytes).as_flattened().iter().chain(&[0; 96]));
    }
    image.resize(3 * 4096, 0);
    [image, bootconfig.into()].concat()
}

#[test]
fn version_4_gets_a_bootconfig_and_no_recovery_ramdisk() {
    let device = Device::new("");
    let boot = with(&device, "vendor_boot", &vendor_boot_4("androidboot.hardware=qemu"));
    let rest = boot.memory(&boot.plan().initrd).strip_prefix(b"onetwogeneric").unwrap();
    let (text, trailer) = rest.split_at(rest.len() - 20);
    let numbers =
        [text.len() as u32, text.iter().map(|&byte| u32::from(byte)).sum()].map(u32::to_le_bytes);
    assert_eq!(trailer, [numbers.as_flattened(), b"#BOOTCONFIG\n"].concat());
    let text = str::from_utf8(text).unwrap();
    assert!(
        text.starts_with("androidboot.hardware=qemu\nandroidboot.verifiedbootstate=green\n")
            && text.contains("pvmfw.digest")
    );
    assert!(boot.command_line().contains("dtbo_idx=0 bootconfig "));
    with(&device, "vendor_boot", &vendor_boot_4("androidboot.slot_suffix = _b"))
        .is("b green", "the loader's");
}

fn packings(plain: &[u8]) -> Vec<Vec<u8>> {
    let commands: [&[&str]; 3] = [&["gzip", "-c"], &["lz4", "-lc"], &["zstd", "-c"]];
    // Linux's build appends the size.
    let packed =
        commands.map(|it| [filter(it, plain), (plain.len() as u32).to_le_bytes().into()].concat());
    let zboot = |it: &Vec<u8>| {
        [&b"MZ\0\0zimg"[..], &16u32.to_le_bytes(), &(it.len() as u32).to_le_bytes(), it].concat()
    };
    packed.iter().map(zboot).chain(packed.clone()).chain([plain.into()]).collect()
}

#[test]
fn a_kernel_is_unpacked_and_never_past_its_room() {
    let plain = kernel(&noise(4, 4096).repeat(2100));
    for packed in packings(&plain) {
        let mut room = vec![0; plain.len()];
        assert_eq!(images::place(&packed, &mut room), Ok(0..plain.len()));
        assert!(room == plain);
        let error = images::place(&packed, &mut room[1..]).unwrap_err().to_string();
        assert!(error.contains("that there is room for"), "{error}");
    }
    let (mut old, mut room) = (kernel(b""), vec![0; 0x18_0000]);
    old[10] = 8;
    assert_eq!(images::place(&old, &mut room), Ok(0x8_0000..0x18_0000));
    assert!(room[0x8_0000..].starts_with(&old) && images::place(&old, &mut room[1..]).is_err());

    let device = Device::new("");
    let bomb = android::boot(&filter(&["gzip", "-c"], &plain), b"", "").unwrap();
    with(&device, "boot", &bomb)
        .is("b green", "the kernel: it needs more than")
        .because(Cause::TooLarge);
    with(&device, "boot", &android::boot(&plain, b"", "").unwrap())
        .is("b green", "of the load buffer")
        .because(Cause::TooLarge);
    with(&device, "boot", &android::boot(b"text", b"", "").unwrap())
        .is("b green", "not an arm64 Image")
        .because(Cause::BadImage);
    with(&device, "pvmfw", &android::boot(&plain[..2 << 20], b"", "").unwrap())
        .is("b green", "1 byte to 2 MiB");
}

#[test]
fn only_this_board_s_overlays_are_applied_however_they_are_packed() {
    let [a, b, c, d] = ["a;", "b;", "c;", "d;"].map(root_overlay);
    let gzip = filter(&["gzip", "-cn"], &d);
    let zlib = [b"\x78\x9c", &gzip[10..gzip.len() - 4]].concat();
    let image = table(&[
        (0, 2, filter(&["gzip", "-c"], &a)),
        (1, 0, b),
        (0, 3, filter(&["lz4", "-lc"], &c)),
        (0, 1, zlib),
    ]);
    let device = Device::new("");
    let boot = with(&device, "dtbo", &image);
    assert_eq!(
        ["a", "b", "c", "d"].map(|it| boot.tree().root().property(it).is_some()),
        [true, false, true, true]
    );
    assert!(boot.command_line().contains("dtbo_idx=0,2,3 "));
    with(&device, "dtbo", &table(&[(0, 0, dtc("/plugin/; &nowhere { a; };"))]))
        .is("b green", "overlay 0: ")
        .because(Cause::BadImage);
}

#[test]
fn no_damaged_image_is_a_panic() {
    let mut samples = packings(&kernel(&[7; 300]));
    samples.extend([
        vendor_boot_4("a=b"),
        android::boot(b"k", b"r", "").unwrap(),
        table(&[(0, 0, root_overlay("a;"))]),
    ]);
    let (mut rng, mut room, mut passed) = (fastrand::Rng::with_seed(7), vec![0; 1 << 20], 0);
    for _ in 0..20_000 {
        let mut image = rng.choice(&samples).unwrap().clone();
        for _ in 0..rng.usize(1..4) {
            let at = (rng.choice([0, 0, 2096, 8192]).unwrap() + rng.usize(..64)) % image.len();
            image[at] = rng.choice([0, 1, 2, 0x7f, 0xff]).unwrap();
        }
        image.truncate(rng.usize(..8 * image.len()));
        let results = [
            Boot::parse(&image).is_ok(),
            VendorBoot::parse(&image).is_ok(),
            images::overlays(&image, 0).is_ok(),
            images::place(&image, &mut room).is_ok(),
        ];
        passed += usize::from(results.contains(&true));
    }
    assert!((2000..18_000).contains(&passed), "{passed}");
}

#[test]
fn the_partition_table_is_sgdisk_s_and_its_copy_stands_in() {
    let folder = fixture::device("");
    let verdict = String::from_utf8(folder.shell("sgdisk --verify d/disk.img")).unwrap();
    assert!(verdict.contains("No problems found"), "{verdict}");
    folder.shell("sgdisk --delete 24 --new 30:0:+1M --change-name 30:数据 d/disk.img");
    let mut device = Device::load(&folder);
    assert_eq!(
        device.with(|drive, _| drive.partition("数据").map(|it| (it.number, it.size))),
        Ok((30, 1 << 20))
    );
    device.disk.put(1100, b"x");
    device.boot().is("a green", "");
    device.disk.put(device.disk.size() - 500, b"x");
    assert_eq!(
        Drive::open(&mut device.disk).unwrap_err().to_string(),
        "the partition table: it is damaged"
    );

    folder.shell("sgdisk --change-name 30:boot_a d/disk.img");
    folder.fails(1, "status d", "\"boot_a\" overlaps another, or has its name");
    assert_eq!(folder.json("status d")["code"], Cause::BadPartitionTable.code());
    fs::write(folder.0.path().join("d/disk.img"), vector("frozen/instance-1.img")).unwrap();
    folder.fails(1, "status d", "there is no partition \"misc\"");
    assert_eq!(folder.json("status d")["code"], Cause::NoPartition.code());
}
