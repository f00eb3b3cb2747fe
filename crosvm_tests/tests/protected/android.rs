//! The image under Android's pKVM, which loads the firmware itself and has an MMIO guard.
//!
//! No registry has that kernel, so these run only as `./x test-android HOST_IMAGE [CROSVM]`.

mod crosvm;
mod host;
mod trials;

use std::fs;

use crosvm_tests::Outcome;
use test_support::Folder;

use self::trials::Guest;
use crate::{installed, story};

/// Boots each guest under our own VMM.
fn boot(folder: &Folder, guests: &[Guest]) -> Vec<Outcome> {
    std::os::unix::fs::symlink(host::kernel(), folder.0.path().join("host")).unwrap();
    let run = "run --vmm pkvm --host-android host --image image --memory 128 --timeout 600";
    let boot = |guest: &Guest| {
        let initrd = guest.initrd.map(|it| format!(" --initrd {it}")).unwrap_or_default();
        let disk = guest.disk.map(|it| format!(" --disk {it}")).unwrap_or_default();
        Outcome::of(&folder.call(&format!("{run} --kernel {}{initrd}{disk}", guest.kernel)))
    };
    guests.iter().map(boot).collect()
}

#[test]
fn a_signed_guest_boots_under_the_guard_and_a_forged_one_is_refused() {
    trials::signed_and_forged(boot);
}

#[test]
fn the_instance_disk_works() {
    trials::instance_disk(boot);
}

#[test]
fn linux_reads_a_disk() {
    trials::linux(boot);
}

#[test]
fn our_guest_runs_its_story() {
    let folder = installed::folder();
    fs::copy(host::kernel(), folder.0.path().join("host")).unwrap();
    let script = format!(
        "[ $1 != run ] || {{ : >ran-on-android; shift; set -- run --host-android \"${{0%/*}}/host\" \"$@\"; }}
        exec '{}/pvmfw-tool' \"$@\"",
        installed::PREFIX.display()
    );
    folder.program("pvmfw-tool", &script);
    story::tell(&folder);
    assert!(folder.0.path().join("a story/ran-on-android").exists());
}
