//! What `check` passes, `run` starts, and what `check` does not pass, `run` ends in the same words.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;

use crosvm_tests::tool;
use fastrand::Rng;
use serde_json::Value;
use test_support::{Folder, LoopDevice, vector};

const VM: &str = "--image image --kernel guest";

/// A folder with an image for QEMU, and a guest that only powers off.
fn folder() -> Folder {
    let folder = Folder::of(tool!());
    folder.write("key", &vector("keys/rsa2048.pem"));
    folder.write("kernel", &vector("guest/kernel-unsigned.bin"));
    folder.write("bcc", &vector("dice/ed25519-normal.bcc"));
    folder.run("sign --key key --kernel kernel -o guest");
    folder.run("pack --avb-key key --bcc bcc --platform qemu-virt -o image");
    folder
}

/// Demands that both commands agree, and returns the facts of `check`. `run` gets one more device,
/// as it does for a network.
#[track_caller]
fn agree(folder: &Folder, flags: impl IntoIterator<Item: AsRef<OsStr>> + Clone) -> Value {
    let [check, run] =
        [("check", ""), ("run", "--timeout 300 -- -device virtio-rng-pci")].map(|it| {
            let mut tool = folder.command(tool!());
            tool.args([it.0, "--json", "--allow", "published-key"]);
            tool.args(flags.clone()).args(it.1.split_whitespace());
            let output = tool.output().unwrap();
            serde_json::from_slice::<Value>(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"))
        });
    let is_alike = match check["verdict"].as_str() {
        Some("boot") => run["ending"] == "power-off",
        Some(_) => run["ending"] == "refused" && run["code"] == check["code"],
        None => check["error"].is_string() && run["error"] == check["error"],
    };
    let flags: Vec<_> = flags.into_iter().map(|it| it.as_ref().to_owned()).collect();
    assert!(is_alike, "{flags:?}\ncheck: {check}\nrun: {run}");
    check
}

/// Makes `count` small disks, and returns their flags.
fn disks(folder: &Folder, count: usize) -> String {
    let make = |index| {
        folder.write(&format!("disk{index}"), &[0; 512]);
        format!(" --disk disk{index}")
    };
    (0..count).map(make).collect()
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// Flags for a VM, most of them near a limit.
fn random_flags(folder: &Folder, device: &str, seed: u64) -> Vec<OsString> {
    let rng = &mut Rng::with_seed(seed);
    let mut flags: Vec<OsString> = VM.split(' ').map(OsString::from).collect();
    let cpus = pick(rng, &["1", "1", "1", "2", "2", "17", "123", "124"]);
    let memory = pick(rng, &["4", "5", "63", "512", "3073"]);
    let append = pick(rng, &["", "a,b=c", "-S", "\"ü\n"]);
    flags.extend(["--cpus", cpus, "--memory", memory, "--append", append].map(OsString::from));

    let mut disks = Vec::new();
    for index in 0..pick(rng, &[0, 1, 2, 3, 25, 31, 32, 63]) {
        let odd =
            pick(rng, &[&b""[..], b",x=y", b" \"\\", b"\n", b":", b"\xff", "磁盘".as_bytes()]);
        let mut name = OsString::from(format!("{seed}-{index}"));
        name.push(OsStr::from_bytes(odd));
        let file = File::create(folder.0.path().join(&name)).unwrap();
        file.set_len(pick(rng, &[0, 1, 511, 512, 4097, 1 << 20, 1 << 33])).unwrap();
        disks.push(name);
    }
    let (instance, link) = (format!("{seed}-instance"), format!("{seed}-link"));
    for _ in 0..rng.usize(..3) {
        let name = match (rng.u8(..8), disks.first()) {
            (0, Some(first)) => {
                let _ = fs::hard_link(folder.0.path().join(first), folder.0.path().join(&link));
                &link
            }
            (1, _) => pick(rng, &[".", "absent", "/dev/null"]),
            (2..5, _) => device,
            _ => {
                folder.write(&instance, &instance_disk::create(&[1; 32]));
                &instance
            }
        };
        disks.insert(rng.usize(..=disks.len()), name.into());
    }
    flags.extend(disks.into_iter().flat_map(|disk| ["--disk".into(), disk]));
    flags
}

/// The variable `PVMFW_SEEDS` asks for more machines than 20.
#[test]
fn check_and_run_agree_on_random_machines() {
    let folder = folder().with_root();
    folder.shell("truncate -s 1M store");
    let device = LoopDevice::attach(&folder, "store");
    let seeds = std::env::var("PVMFW_SEEDS").map_or(20, |count| count.parse().unwrap());
    let mut seen = BTreeSet::new();
    for seed in 0..seeds {
        let flags = random_flags(&folder, &device.path, seed);
        let facts = agree(&folder, &flags);
        let verdict = facts["verdict"].as_str().unwrap_or("error").to_owned();
        if verdict == "boot" {
            let count = flags.iter().filter(|it| *it == "--disk").count();
            seen.extend((count >= 32).then(|| "many disks".into()));
            seen.extend(flags.contains(&(&device.path).into()).then(|| "block device".into()));
            seen.extend(facts["protection"].as_str().map(String::from));
        }
        seen.insert(verdict);
    }
    let kinds =
        ["block device", "boot", "error", "fresh", "instance disk", "many disks", "refused"];
    assert_eq!(Vec::from_iter(seen), kinds);
}

#[test]
fn the_last_of_64_disks_is_found_and_one_more_is_refused() {
    let folder = folder();
    let empty = instance_disk::create(&[1; 32]);
    folder.write("instance", &empty);
    let flags = format!("{VM}{} --disk instance", disks(&folder, 63));
    assert_eq!(agree(&folder, flags.split(' '))["protection"], "instance disk");
    assert!(folder.read("instance") != empty);
    folder.write("one-more", &[0; 512]);
    let facts = agree(&folder, format!("{flags} --disk one-more").split(' '));
    assert_eq!(facts["error"], "a VM on qemu-virt takes at most 64 disks, not 65");

    folder.run("pack --avb-key key --bcc bcc -o image");
    folder.run(&format!("check {VM}{}", disks(&folder, 30)));
    let flags = format!("{VM}{}", disks(&folder, 31));
    for command in ["check", "run --vmm pkvm", "run --vmm crosvm"] {
        folder.fails(1, &format!("{command} {flags}"), "on crosvm takes at most 30 disks, not 31");
    }
}

#[test]
fn one_disk_is_not_given_twice_under_any_name() {
    let folder = folder().with_root();
    folder.shell("truncate -s 1M store; ln store hard; ln -s store soft");
    let device = LoopDevice::attach(&folder, "store");
    for (other, message) in [
        ("store", "disk store is given twice"),
        ("./store", "in the same bytes as disk store"),
        ("hard", "in the same bytes as disk store"),
        ("soft", "in the same bytes as disk store"),
        (&device.path, "in the same bytes as disk store"),
    ] {
        let facts = agree(&folder, format!("{VM} --disk store --disk {other}").split(' '));
        assert!(facts["error"].as_str().unwrap().contains(message), "{facts}");
    }
}

#[test]
fn a_read_only_disk_is_attached_as_one() {
    let folder = folder().with_root();
    folder.write("store", &instance_disk::create(&[1; 32]));
    let device = LoopDevice::attach(&folder, "--read-only store");
    let flags = format!("{VM} --disk {}", device.path);
    folder.fails(1, &format!("check {flags}"), "written at its first boot");
    assert_eq!(folder.json(&format!("run {flags}"))["code"], "instance-disk-unusable");

    // Later boots only read it.
    drop(device);
    folder.run(&format!("run {VM} --disk store"));
    folder.shell("mkdir files; cp store files; mke2fs -q -t ext2 -d files system 4M");
    let [device, system] =
        ["--read-only store", "system"].map(|it| LoopDevice::attach(&folder, it));
    system.mount("ro");
    for disk in [&device.path, "mounted/store"] {
        let facts = agree(&folder, format!("{VM} --disk {disk}").split(' '));
        assert_eq!(facts["protection"], "instance disk");
    }
}

#[test]
fn a_mounted_disk_is_not_given_to_a_guest_and_check_warns_of_it() {
    let folder = folder().with_root();
    folder.shell("mke2fs -q -t ext2 store 4M");
    let device = LoopDevice::attach(&folder, "store");
    let warnings = |disk| folder.json(&format!("check {VM} --disk {disk}"))["warnings"].to_string();
    assert!(!warnings(&*device.path).contains("`run`"));
    device.mount("rw");
    for disk in [&device.path, "store"] {
        folder.fails(1, &format!("run {VM} --disk {disk}"), "unmount it first");
        assert!(warnings(disk).contains("`run` would not start now: disk"), "{}", warnings(disk));
    }
}

#[test]
fn an_image_may_come_from_a_pipe() {
    let each = "for command in check run; do cat image | pvmfw-tool $command --image /dev/stdin --kernel guest --allow published-key; done";
    let said = String::from_utf8(folder().shell(each)).unwrap();
    assert!(said.contains("would boot") && said.contains("the guest is verified"), "{said}");
}

#[test]
fn a_file_that_qemu_cannot_load_is_refused_at_once() {
    let folder = folder();
    folder.shell("truncate -s 2G initrd");
    let facts = agree(&folder, format!("{VM} --initrd initrd").split(' '));
    assert_eq!(
        facts["error"],
        "initrd initrd has 2147483648 bytes, and QEMU loads at most 2147479552"
    );
}
