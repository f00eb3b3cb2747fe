//! The instance disk, on QEMU's virtio-blk.

use std::fs;

use avb::HashAlgorithm;
use bcc_handover::{Cdi, Handover};
use config_header::Entry;
use crosvm_tests::{Vm, sign};
use pvmfw_core::Reason::InternalError;
use test_support::vector;

use crate::vm;

/// The offset of the firmware's entry in a disk of ours.
const ENTRY: usize = 41 * 512;

pub struct Disk(tempfile::NamedTempFile);

impl Disk {
    pub fn new() -> Self {
        Self::with(&instance_disk::create(&[1; 32]))
    }

    pub fn with(bytes: &[u8]) -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, bytes).unwrap();
        Self(file)
    }

    pub fn bytes(&self) -> Vec<u8> {
        fs::read(&self.0).unwrap()
    }

    pub fn attach(&self, vm: Vm) -> Vm {
        vm.arguments(&["--disk", self.0.path().to_str().unwrap()])
    }

    /// Attaches it with QEMU's own options for the block node and for the device.
    fn attach_as(&self, vm: Vm, node: &str, device: &str) -> Vm {
        let node = node.replace("FILE", self.0.path().to_str().unwrap());
        vm.qemu(&format!("-blockdev node-name=d,{node} -device virtio-blk-pci,drive=d{device}"))
    }
}

/// It has no capability, so its secrets last only with a disk.
pub fn plain_guest() -> Vm {
    let mut vm = vm();
    vm.kernel = vector("guest/fresh-instance.img");
    vm
}

/// The sealing CDI, and whether the instance is new.
pub fn boot(vm: &Vm) -> (Cdi, bool) {
    let outcome = vm.run().booted();
    assert_eq!(outcome.residue(), [linker::GUEST_PAGES.start]);
    let is_new = outcome.tree().node("/chosen").unwrap().property("avf,new-instance").is_some();
    (*Handover::verify(&outcome.handover()).unwrap().cdi_seal(), is_new)
}

fn with_initrd(descriptor: &str, initrd: &[u8]) -> Vm {
    let mut vm = vm();
    let kernel = vector("guest/kernel-unsigned.bin");
    vm.kernel = sign(&kernel, HashAlgorithm::Sha256, |vbmeta| vbmeta.hash(descriptor, b"", initrd));
    vm.initrd = Some(initrd.into());
    vm
}

#[test]
fn the_same_guest_on_the_same_disk_gets_the_same_secret_and_is_new_only_once() {
    let disk = Disk::new();
    let (secret, is_new) = boot(&disk.attach(plain_guest()));
    let written = disk.bytes();
    assert!(is_new);
    assert_eq!([(); 2].map(|()| boot(&disk.attach(plain_guest()))), [(secret, false); 2]);
    assert_eq!(boot(&disk.attach(plain_guest().without_host_overlays())), (secret, false));
    assert_eq!(disk.bytes(), written);

    for (other, is_new) in [boot(&Disk::new().attach(plain_guest())), boot(&plain_guest())] {
        assert!(is_new && other != secret);
    }
}

#[test]
fn another_device_another_guest_or_a_debuggable_one_never_opens_the_disk() {
    let (disk, normal) = (Disk::new(), with_initrd("initrd_normal", b"initrd"));
    boot(&disk.attach(normal.clone()));
    let written = disk.bytes();
    let mut other_key = vm()
        .slot(pvmfw_core::Platform::QemuVirt, &vector("keys/rsa2048.avbpubkey"))
        .without_host_overlays();
    other_key.kernel = vector("guest/sha256-rsa2048.img");
    for (vm, cause) in [
        (
            normal.blobs(&[(Entry::Handover, &vector("dice/p256-normal.bcc"))]),
            "it is another device's",
        ),
        (with_initrd("initrd_debug", b"initrd"), "a different mode"),
        (with_initrd("initrd_normal", b"update"), "a different code"),
        (other_key, "a different signing key"),
    ] {
        disk.attach(vm).run().refused(InternalError, cause);
    }
    assert_eq!(disk.bytes(), written);
}

#[test]
fn a_changed_or_cut_disk_is_refused() {
    let disk = Disk::new();
    boot(&disk.attach(plain_guest()));
    let changed = |at: usize| {
        let mut bytes = disk.bytes();
        bytes[at] ^= 1;
        bytes
    };
    for (bytes, cause) in [
        (changed(ENTRY + 512), "the record does not open"),
        (changed(ENTRY + 16), "the record has 220 bytes"),
        (changed(ENTRY - 512), "does not start with the header"),
        (disk.bytes()[..ENTRY + 512].to_vec(), "does not lie within the disk"),
    ] {
        Disk::with(&bytes).attach(plain_guest()).run().refused(InternalError, cause);
    }
}

#[test]
fn the_first_disk_with_the_partition_is_used_and_only_where_the_way_needs_one() {
    let disks = [Disk::with(&[]), Disk::with(&[0xee; 65536]), Disk::new(), Disk::new()];
    let before = disks.each_ref().map(Disk::bytes);
    let changed = || {
        disks.iter().zip(&before).map(|(disk, before)| disk.bytes() != *before).collect::<Vec<_>>()
    };
    let all = |vm| disks.iter().fold(vm, |vm, disk| disk.attach(vm));
    boot(&all(vm()));
    assert_eq!(changed(), [false; 4]);
    boot(&all(plain_guest()));
    assert_eq!(changed(), [false, false, true, false]);
}

#[test]
fn a_disk_is_found_in_the_last_function_of_the_last_slot_even_without_a_function_0() {
    let disk = Disk::with(&vector("frozen/instance-1.img"));
    let outcome =
        disk.attach_as(plain_guest(), "driver=file,filename=FILE", ",addr=1f.7").run().booted();
    assert!(outcome.handover().starts_with(&vector("frozen/instance-1.next.bcc")));
}

#[test]
fn a_modern_device_that_insists_on_platform_access_works() {
    let disk = Disk::new();
    let vm = disk.attach_as(
        plain_guest(),
        "driver=file,filename=FILE",
        ",disable-legacy=on,iommu_platform=on",
    );
    assert_eq!([boot(&vm).1, boot(&vm).1], [true, false]);
}

#[test]
fn an_io_error_is_a_refusal_and_never_a_fresh_instance() {
    let failing = |event| {
        format!(
            "driver=raw,file.driver=blkdebug,file.image.driver=file,file.image.filename=FILE,file.inject-error.0.event={event}"
        )
    };
    for (node, cause) in [
        (failing("read_aio"), "the device failed to read"),
        (failing("write_aio"), "the device failed to write"),
        ("driver=file,filename=FILE,read-only=on".into(), "the device failed to write"),
    ] {
        let disk = Disk::new();
        disk.attach_as(plain_guest(), &node, "").run().refused(InternalError, cause);
        assert!(boot(&disk.attach(plain_guest())).1);
    }
}
