//! The user's Android kernel as a host with a shell, and what that host can read of the firmware.

use std::path::PathBuf;

use crosvm_tests::{Outcome, Vm, nested, tool};
use dtbo_apply::Tree;
use test_support::Folder;

/// Where the bootloader leaves the packed image for the hypervisor, in the host's RAM.
const FIRMWARE: u64 = 0xbfe0_0000;
/// A copy that is reserved in the same way, but of which the hypervisor is not told.
const COPY: u64 = FIRMWARE - SIZE;
const SIZE: u64 = 2 << 20;
/// The hypervisor passes the TRNG call to EL3, which QEMU lacks, so the CPU must have RNDR.
const CPU: &str = "max,pauth=off,sve=off";

pub fn kernel() -> PathBuf {
    std::env::var_os("PVMFW_ANDROID").expect("run this through `./x test-android`").into()
}

/// Boots the host once, with `image` as its hypervisor's firmware, and runs each command there.
pub fn run(image: &[u8], files: &[(String, Vec<u8>)], commands: &[&str]) -> Vec<Outcome> {
    let folder = Folder::of(tool!());
    let path = |name| folder.0.path().join(name);
    test_support::output(nested::machine(CPU).current_dir(&folder.0).args(["-M", "dumpdtb=tree"]));
    let mut tree = Tree::parse(&folder.read("tree")).unwrap();
    let reserved = tree.root_mut().ensure_child("reserved-memory");
    reserved.set_u32("#address-cells", 2).set_u32("#size-cells", 2).set("ranges", &[]);
    let mut qemu = nested::machine(CPU);
    for (name, address) in [("copy", COPY), ("firmware", FIRMWARE)] {
        reserved.ensure_child(name).set_u64s("reg", &[address, SIZE]).set("no-map", &[]);
        let file = path("image").display().to_string();
        qemu.args(["-device", &format!("loader,force-raw=on,addr={address},file={file}")]);
    }
    reserved.ensure_child("firmware").set_str("compatible", "linux,pkvm-guest-firmware-memory");
    folder.write("image", image);
    folder.write("tree", &tree.to_bytes().unwrap());
    qemu.arg("-dtb").arg(path("tree"));
    nested::run_on(qemu, &kernel(), files, commands)
}

#[test]
fn root_on_the_host_cannot_read_the_config_data() {
    let vm = Vm::new(tool!());
    let image = vm.image();
    let config = image.len() - vm.config.len();
    let handover = test_support::vector("dice/ed25519-normal.bcc");
    // The firmware's first word, the config data's magic, and the start of the loader's CDIs.
    let offsets = [0, config, memchr::memmem::rfind(&image, &handover).unwrap()];
    let commands: Vec<_> = (offsets.iter())
        .flat_map(|&at| [COPY, FIRMWARE].map(|base| format!("devmem {:#x} 32", base + at as u64)))
        .collect();
    let outcomes = run(&image, &[], &commands.iter().map(String::as_str).collect::<Vec<_>>());

    for ([copy, firmware], at) in outcomes.as_chunks().0.iter().zip(offsets) {
        let word = u32::from_le_bytes(*image[at..].first_chunk().unwrap());
        assert_eq!(copy.console.trim(), format!("{word:#010X}"), "is DEVMEM on? {copy:?}");
        const KILLED_BY_SIGSEGV: i32 = 128 + 11;
        assert_eq!(firmware.status, Some(KILLED_BY_SIGSEGV), "{firmware:?}");
        assert_eq!(firmware.console, "");
    }
}
