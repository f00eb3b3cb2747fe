//! The same trials through `crosvm run --protected-vm`, as Android starts its VMs.

use std::fs;

use crosvm_tests::{Outcome, guest_kernel, nested};
use test_support::{Folder, debian, repository, root_overlay};

use super::host;
use super::trials::{self, Guest};
use crate::installed::{self, PREFIX};

const RUN: &str = "crosvm --no-syslog --log-level error --extended-status \
                   run --protected-vm --disable-sandbox --mem 128 --swiotlb 8";

/// Runs the commands on the host, which has crosvm and these files of the folder.
fn on_host(folder: &Folder, image: &str, names: &[&str], commands: &[String]) -> Vec<Outcome> {
    let mut files = nested::crosvm();
    files.extend(names.iter().map(|&name| (name.into(), folder.read(name))));
    host::run(&folder.read(image), &files, &commands.iter().map(String::as_str).collect::<Vec<_>>())
}

fn boot(folder: &Folder, guests: &[Guest]) -> Vec<Outcome> {
    let names = guests.iter().flat_map(|it| [Some(it.kernel), it.initrd, it.disk]).flatten();
    let command = |guest: &Guest| {
        let initrd = guest.initrd.map(|it| format!("--initrd {it}")).unwrap_or_default();
        let disk = guest.disk.map(|it| format!("--block {it}")).unwrap_or_default();
        format!("{RUN} {initrd} {disk} {}", guest.kernel)
    };
    let commands: Vec<_> = guests.iter().map(command).collect();
    on_host(folder, "image", &names.collect::<Vec<_>>(), &commands)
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

/// Here crosvm loads the firmware, and the hypervisor only protects the VM.
#[test]
fn our_tool_starts_a_protected_vm_with_the_most_disks_which_are_read_only() {
    let folder = trials::folder();
    trials::sign(&folder, "probe", "");
    let tool = bare_build::for_linux("pvmfw_tool", "pvmfw-tool", crosvm_tests::build_folder!());
    folder.write("tool", &tool.unwrap());
    // Without its sandbox crosvm is one process, and these disks take more than 1024 descriptors.
    let command = "ulimit -n 4096; mkdir disks; mount -t tmpfs disks disks
        for n in $(seq 30); do head -c 4096 /dev/zero >disks/$n; done; mount -o remount,ro disks
        ./tool run --vmm crosvm --protected --image image --kernel probe \
            $(seq 30 | sed 's|^|--disk disks/|') -- --disable-sandbox";
    let [probe] = on_host(&folder, "image", &["tool", "image", "probe"], &[command.into()])
        .try_into()
        .unwrap();

    trials::handover(&probe);
    assert!(probe.console.contains("hypervisor pKVM"), "{probe:?}");
    assert!(probe.errors.contains("disks/30 cannot be written"), "{probe:?}");
}

/// Makes the files of `demo/protected-story`, with that script's own functions.
const SHIP: &str = r#"
    . "$0/steps.sh"
    begin "$@"
    install "$0/protected-init" root/usr/sbin/init
    install -D "$0/protected-service" root/srv/cgi-bin/service
    tool keygen -o key.pem
    tool bcc new -o device.bcc
    tool bcc export device.bcc -o device.chain
    tool pack --avb-key key.pem --platform crosvm --bcc device.bcc -o pvmfw.img
    tool initramfs --modules linux -o initrd.img
    truncate -s 4M data.img
    release r1 notes 1
    release r2 notes 2
    release other other 2
    release debug notes 2 --debuggable
    mv -- *.* ..
"#;

/// `serve RELEASE INSTANCE ORDER...` boots a release, gives its service each order, and stops it.
const SERVE: &str = r#"#!/bin/sh
    : >said
    $RUN --net host-ip=10.0.2.2,netmask=255.255.255.0,mac=02:00:00:00:00:01 \
        --initrd initrd.img --block $1.root --block data.img --device-tree-overlay $2 $1.signed >said &
    until grep -q 'guest: serving' said || ! kill -0 $! 2>/dev/null; do sleep 0.2; done
    shift 2
    for order in "$@"; do
        wget -qO reply --post-data "a challenge of the test" http://10.0.2.15/cgi-bin/service/$order
        if [ $order = answer ]; then echo "answer: $(xxd -p reply | tr -d '\n')"; else cat reply; fi
    done
    wait $!
    status=$?
    cat said
    exit $status
"#;

/// The story's steps, but for those that need our VMM's `--snoop`, or another device's firmware.
#[test]
fn our_guest_runs_its_story() {
    let folder = installed::folder();
    let mut ship = folder.command("bash");
    ship.args(["-c", SHIP]).arg(repository("demo")).arg("story").arg(guest_kernel());
    test_support::output(
        ship.arg(PREFIX.join("lib/pvmfw/pvmfw-guest")).arg(debian(&["busybox-static"])),
    );
    let ids = ["ab", "cd"].map(|byte| byte.repeat(64));
    for (name, id) in ["mine", "another"].into_iter().zip(&ids) {
        folder.write(
            name,
            &root_overlay(&format!("avf {{ untrusted {{ instance-id = [{id}]; }}; }};")),
        );
    }
    folder.write("serve", SERVE.replace("$RUN", RUN).as_bytes());
    let at = memchr::memmem::find(&folder.read("r1.root"), b"the front page of").unwrap();
    let commands = [
        "./serve r1 mine first-use note answer stop".into(),
        "./serve r2 mine note answer stop".into(),
        "./serve r1 mine note stop".into(),
        "./serve other mine note stop".into(),
        "./serve r2 another note stop".into(),
        "./serve debug mine note stop".into(),
        format!("printf T | dd of=r1.root bs=1 seek={at} conv=notrunc; ./serve r1 mine"),
    ];
    let releases = ["r1", "r2", "other", "debug"]
        .map(|it| [it.to_owned() + ".root", it.to_owned() + ".signed"]);
    let mut names = vec!["serve", "mine", "another", "initrd.img", "data.img"];
    names.extend(releases.iter().flatten().map(String::as_str));
    let [first, second, old, other, another, debug, changed] =
        on_host(&folder, "pvmfw.img", &names, &commands).try_into().unwrap();

    let (first, second) = (first.booted(), second.booted());
    let hash = &first.console.split_once("the note's hash is ").expect(&first.console).1[..64];
    for line in [hash, "the data disk is moved", "wiped the handover"] {
        assert!(second.console.contains(line), "{line}: {second:?}");
    }
    fs::write(folder.0.path().join("challenge"), "a challenge of the test").unwrap();
    for (outcome, release) in [(&first, "r1"), (&second, "r2")] {
        folder.write("answer.tar", &hex::decode(outcome.field("answer")).unwrap());
        folder.shell("tar -xf answer.tar");
        let verdict = folder.run(&format!(
            "bcc verify guest.chain --root device.chain --kernel {release}.signed --initrd initrd.img \
             --challenge challenge --bind guest.key --signature signature --instance-id {}",
            ids[0]
        ));
        assert!(verdict.contains("the challenge is answered"), "{verdict}");
    }
    for (outcome, word) in
        [(old, "newer"), (other, "foreign"), (another, "foreign"), (debug, "foreign")]
    {
        let console = outcome.booted().console;
        assert!(console.contains(&format!("the data disk is {word}")), "{console}");
        assert!(
            console.contains("there is no note for me") && !console.contains(hash),
            "{console}"
        );
    }
    assert!(changed.console.contains("dm-verity device corrupted"), "{changed:?}");
    assert!(changed.status != Some(0) && !changed.console.contains("/srv/front"), "{changed:?}");
}
