//! Debian's fastboot, against the host's server and against BL2 in QEMU.

use std::io::Write;
use std::net::TcpStream;

use loader_core::disk::Source;
use test_support::Server;

use crate::fixture::{self, noise, on_disk, read};
use crate::matrix::Bench;

/// Three times the download buffer, with runs that the client sends as fills.
fn large() -> Vec<u8> {
    [noise(1, 1 << 20), vec![0; 300 << 12], noise(2, 1 << 20), vec![7; 1 << 16], noise(3, 1 << 16)]
        .concat()
}

#[test]
fn a_large_image_comes_in_sparse_pieces() {
    let bench = Bench::new("unlocked --download-buffer 1");
    on_disk(&bench.folder, |drive| drive.write("system_b", 0, &[0xee; 4 << 20])).unwrap();
    bench.folder.write("large", &large());
    let text = bench.allowed("--slot b flash system large");
    assert!(text.contains("Sending sparse 'system_b' 3/3"), "{text}");
    assert!(read(&bench.folder, "system_b", large().len() + 1) == [large(), vec![0xee]].concat());
    bench.refused("flash vbmeta large", "and the partition 1048576");
    bench.folder.write("odd", &large()[1..]);
    bench.refused("flash system odd", "pad a large image to a multiple of 4096");

    bench.allowed("set_active b");
    assert!(bench.allowed("getvar current-slot").starts_with("current-slot: b"));
    assert!(bench.allowed("getvar slot-retry-count:b").starts_with("slot-retry-count:b: 2"));
    bench.allowed("reboot");
    bench.server.finish();
    assert_eq!(bench.folder.json("status d")["active_slot"], "b");
}

#[test]
fn fastbootd_creates_resizes_and_flashes_logical_partitions() {
    let bench = Bench::new("unlocked --download-buffer 1");
    bench.allowed("reboot fastboot");
    bench.refused("flashing lock", "only the bootloader can");
    for (name, size) in [("odm", 5000), ("between", 1)] {
        bench.allowed(&format!("create-logical-partition {name} {size}"));
    }
    assert!(bench.allowed("getvar partition-size:odm").starts_with("partition-size:odm: 0x2000"));
    bench.folder.write("small", b"between");
    bench.allowed("flash between small");
    bench.folder.write("large", &large());
    assert!(bench.allowed("flash odm large").contains("Resizing 'odm'"));
    let at = |offset: u64, size| {
        on_disk(&bench.folder, |drive| drive.read_vec("super", offset, size)).unwrap()
    };
    assert!([at(1 << 20, 8192), at(3 << 20, large().len() - 8192)].concat() == large());
    assert_eq!(at(2 << 20, 7), b"between");

    bench.refused("create-logical-partition odm 1", "exists already");
    bench.refused("create-logical-partition boot_a 1", "exists already");
    bench.refused("create-logical-partition a/b 1", "letters, digits and underscores");
    bench.refused("resize-logical-partition odm 268435456", "has no room");
    bench.refused("resize-logical-partition odm 18446744073709551615", "has no room");
    bench.allowed("delete-logical-partition between");
    bench.refused("flash between small", "there is no partition");
    bench.allowed("reboot bootloader");
    // The answer shows that the reboot, which writes to `misc`, is over.
    assert!(bench.allowed("getvar is-userspace").starts_with("is-userspace: no"));
    bench.refused("flash odm small", "fastboot reboot fastboot");
    bench.allowed("flashing lock");
    bench.allowed("reboot fastboot");
    bench.refused("delete-logical-partition odm", "denied while the device is locked");
}

#[test]
fn bl2_serves_the_same_engine_from_its_download_buffer() {
    let folder = fixture::device("--download-buffer 1");
    folder.run("allow-unlock d");
    folder.write("large", &large());
    on_disk(&folder, |drive| drive.write("userdata", 100 << 20, b"data")).unwrap();
    let bench = Bench {
        server: Server::start(&folder, "boot d --into bootloader --listen 127.0.0.1:0"),
        folder,
    };
    assert!(bench.allowed("getvar max-download-size").contains("max-download-size: 0x100000"));
    bench.refused("flash boot_a images/recovery.img", "denied while the device is locked");
    bench.allowed("flashing unlock");
    // A client that goes in the middle of a download.
    let mut rude = TcpStream::connect(bench.server.address).unwrap();
    rude.write_all(b"FB01\0\0\0\0\0\0\0\x11download:00001000\0\0\0\0\0\0\x10\0half").unwrap();
    drop(rude);
    bench.allowed("flash product large");
    bench.allowed("reboot bootloader");
    bench.allowed("set_active b");
    bench.allowed("reboot");
    let Bench { folder, server } = bench;
    server.finish();
    assert!(
        String::from_utf8(folder.read("console")).unwrap().ends_with("starting slot b, orange\r\n")
    );
    assert!(read(&folder, "product_a", large().len()) == large());
    assert_eq!(on_disk(&folder, |drive| drive.read_vec("userdata", 100 << 20, 4)).unwrap(), [0; 4]);
}
