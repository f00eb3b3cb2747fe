//! An initramfs of Debian's static busybox, a script, and whatever else a test needs.

use std::fs;
use std::io::Cursor;
use std::path::{Path, PathBuf};

use cpio::NewcBuilder;

/// Builds an initramfs whose `/init` mounts `/dev`, `/proc` and `/sys`, runs `script` in `/`, and
/// powers off.
pub fn build(script: &str, files: &[(String, Vec<u8>)]) -> Vec<u8> {
    let busybox = fs::read(find(&test_support::debian(&["busybox-static"]), "busybox")).unwrap();
    let init = format!(
        "#!/bin/busybox sh\n/bin/busybox --install -s /bin\n\
         mount -t devtmpfs dev /dev; mount -t proc proc /proc; mount -t sysfs sys /sys\n\
         {script}\nsleep 0.2; poweroff -f\n"
    );
    let folders = ["bin", "dev", "lib", "proc", "sys", "tmp"]
        .map(|name| (NewcBuilder::new(name).mode(0o040_755), &[][..]));
    let console = NewcBuilder::new("dev/console").mode(0o020_600).rdev_major(5).rdev_minor(1);
    let programs = [("bin/busybox".into(), busybox), ("init".into(), init.into_bytes())];
    let regular = programs
        .iter()
        .chain(files)
        .map(|(name, bytes)| (NewcBuilder::new(name).mode(0o100_755), &bytes[..]));
    let entries = folders.into_iter().chain([(console, &[][..])]).chain(regular);
    cpio::write_cpio(entries.map(|(entry, bytes)| (entry, Cursor::new(bytes))), Vec::new()).unwrap()
}

/// An initramfs for a guest, which prints the fields `online`, `cmdline` and `disk`, and then runs
/// `more`.
pub fn reading_a_disk(kernel: &Path, more: &str) -> Vec<u8> {
    let (modules, load) = virtio_modules(kernel);
    let script = format!(
        "{load}
        echo online: $(cat /sys/devices/system/cpu/online)
        echo cmdline: $(cat /proc/cmdline)
        echo disk: $(head -n 1 /dev/vda)
        {more}"
    );
    build(&script, &modules)
}

/// The files and the script lines that load virtio-blk over PCI. A module that is not found is
/// taken to be built in.
fn virtio_modules(kernel: &Path) -> (Vec<(String, Vec<u8>)>, String) {
    let (mut files, mut script) = (Vec::new(), String::new());
    for part in ["", "_ring", "_pci_legacy_dev", "_pci_modern_dev", "_pci", "_blk"] {
        let name = format!("virtio{part}.ko");
        if let Some(path) = search(kernel, &name) {
            files.push((name.clone(), fs::read(path).unwrap()));
        } else if let Some(path) = search(kernel, &format!("{name}.xz")) {
            files.push((format!("{name}.xz"), fs::read(path).unwrap()));
            script += &format!("unxz {name}.xz\n");
        } else {
            continue;
        }
        script += &format!("insmod {name}\n");
    }
    (files, script)
}

/// The largest file of this name under `folder`, wherever a version of Debian keeps it.
fn find(folder: &Path, name: &str) -> PathBuf {
    search(folder, name).unwrap_or_else(|| panic!("{} has no {name}", folder.display()))
}

fn search(folder: &Path, name: &str) -> Option<PathBuf> {
    let found = fs::read_dir(folder).unwrap().map(Result::unwrap).filter_map(|entry| {
        let kind = entry.file_type().unwrap();
        if kind.is_dir() {
            search(&entry.path(), name)
        } else {
            (kind.is_file() && entry.file_name() == name).then(|| entry.path())
        }
    });
    found.max_by_key(|path| path.metadata().unwrap().len())
}
