//! What must hold on an Android host under any VMM.

use std::fs;

use bcc_handover::Handover;
use crosvm_tests::{Outcome, PROBE, guest_kernel, initramfs};
use dtbo_apply::Tree;
use pvmfw_core::Cause;
use test_support::{Folder, vector};

use crate::installed;

/// The names of a guest's files.
#[derive(Clone, Copy)]
pub struct Guest {
    pub kernel: &'static str,
    pub initrd: Option<&'static str>,
    pub disk: Option<&'static str>,
}

/// Boots each guest in turn behind the folder's `image`. A disk keeps what a guest has written.
pub type Boot = fn(&Folder, &[Guest]) -> Vec<Outcome>;

/// Reads the GIC's first register, and powers off. If the read aborts, it resets. crosvm loads no kernel
/// without the header of an arm64 Image.
const GIC_READER: &str = "
    b start; .word 0; .quad 0, 0x1000, 0, 0, 0, 0; .word 0x644d5241, 0
start:
    adr x0, vectors; msr vbar_el1, x0; isb
    .ifdef GUARD_MAP
    ldr x0, =0xc6000007; mov x1, 0x3fff0000; hvc 0
    .endif
    mov x1, 0x3fff0000; ldr w1, [x1]
    ldr x0, =0x84000008; hvc 0
    .balign 0x800
vectors:
    .rept 16; ldr x0, =0x84000009; hvc 0; .balign 0x80; .endr
";

/// A folder with a key, the packed `image` and the unsigned `probe`.
pub fn folder() -> Folder {
    let folder = installed::folder();
    folder.write("key", &vector("keys/rsa2048.pem"));
    folder.write("bcc", &vector("dice/ed25519-normal.bcc"));
    folder.write("probe", PROBE);
    folder.run("pack --avb-key key --bcc bcc --platform crosvm -o image");
    folder
}

/// Signs a kernel in place. With `--console log` the firmware leaves the UART mapped.
pub fn sign(folder: &Folder, kernel: &'static str, flags: &str) -> Guest {
    folder.run(&format!("sign --key key --kernel {kernel} --console log{flags} -o {kernel}"));
    Guest { kernel, initrd: None, disk: None }
}

/// The handover that the probe found, which must be all that is left in the firmware's memory.
pub fn handover(probe: &Outcome) -> Vec<u8> {
    assert_eq!(probe.status, Some(0), "{probe:?}");
    let tree = probe.field("x")[1..].split(',').next().unwrap();
    probe.assert_clean_entry(u64::from_str_radix(tree, 16).unwrap())
}

pub fn signed_and_forged(boot: Boot) {
    let folder = folder();
    folder.write("reader.s", GIC_READER.as_bytes());
    let [mapped, unmapped] = [("mapped", "--defsym GUARD_MAP=1"), ("unmapped", "")].map(|it| {
        folder.shell(&format!("aarch64-linux-gnu-as {} reader.s", it.1));
        folder.shell(&format!("aarch64-linux-gnu-objcopy -O binary a.out {}", it.0));
        sign(&folder, it.0, "")
    });
    let probe = sign(&folder, "probe", "");
    let mut forged = folder.read("probe");
    forged[100] ^= 1;
    folder.write("forged", &forged);
    let guests = [probe, Guest { kernel: "forged", ..probe }, mapped, unmapped];
    let [probe, forged, mapped, unmapped] = boot(&folder, &guests).try_into().unwrap();

    assert!(probe.console.contains("hypervisor pKVM"), "{probe:?}");
    assert_eq!(Handover::verify(&handover(&probe)).unwrap().certificates().len(), 3);
    assert_eq!(forged.cause(), Cause::KernelDigest);
    assert!(forged.status != Some(0) && !forged.console.contains("sctlr"), "{forged:?}");

    // The guard is in force: the same read works only after the guest has asked for the page.
    assert_eq!(mapped.status, Some(0), "{mapped:?}");
    assert!(unmapped.status != Some(0) && unmapped.console == mapped.console, "{unmapped:?}");
}

pub fn instance_disk(boot: Boot) {
    let folder = folder();
    folder.write("changed", &[PROBE, b"more"].concat());
    let [probe, changed] = ["probe", "changed"].map(|name| sign(&folder, name, ""));
    folder.write("one", &instance_disk::create(&[1; 32]));
    folder.write("two", &instance_disk::create(&[1; 32]));
    let guests = [(probe, "one"), (probe, "one"), (probe, "two"), (changed, "one")];
    let guests = guests.map(|(guest, disk)| Guest { disk: Some(disk), ..guest });
    let [first, second, other, changed] = boot(&folder, &guests).try_into().unwrap();

    let [first, second, other] = [first, second, other].map(|outcome| {
        let tree = Tree::parse(&hex::decode(outcome.field("tree")).unwrap()).unwrap();
        let is_new = tree.node("/chosen").unwrap().property("avf,new-instance").is_some();
        (*Handover::verify(&handover(&outcome)).unwrap().cdi_seal(), is_new)
    });
    assert_eq!([first.1, second.1, other.1], [true, false, true]);
    assert!(first.0 == second.0 && first.0 != other.0);
    assert_eq!(changed.cause(), Cause::InstanceDiskForeign);
}

/// The script needs no devtmpfs, so that a kernel of Microdroid's configuration can run it too.
pub fn linux(boot: Boot) {
    let folder = folder();
    let script = "
        mknod /tmp/disk b $(tr : ' ' </sys/block/vda/dev)
        mknod /tmp/dice c $(tr : ' ' </sys/class/misc/open-dice0/dev)
        mknod /tmp/log c 1 11
        echo \"<0>$(uname -r) read: $(head -n 1 /tmp/disk), $(head -c 8 /tmp/dice | xxd -p)\" >/tmp/log";
    folder.write("initrd", &initramfs::build(script, &[]));
    folder.write("linux", &fs::read(guest_kernel().join("Image")).unwrap());
    folder.write("disk", &[&b"hello from the disk\n"[..], &[0; 4076]].concat());
    let linux = sign(&folder, "linux", " --initrd initrd");
    let guest = Guest { initrd: Some("initrd"), disk: Some("disk"), ..linux };
    let [linux] = boot(&folder, &[guest]).try_into().unwrap();

    // Reading the device gives the size of the handover's region: one page.
    assert!(linux.booted().console.contains("read: hello from the disk, 0010000000000000"));
}
