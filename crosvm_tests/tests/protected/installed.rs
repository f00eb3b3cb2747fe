//! The commands as a package installs them.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::sync::LazyLock;

use test_support::{Folder, debian};

/// A prefix with `bin/pvmfw-tool`, and with `pvmfw-vmm` and `pvmfw-guest` in `lib/pvmfw`. Its
/// `cache` holds the kernel that `run --vmm pkvm` would fetch.
pub static PREFIX: LazyLock<PathBuf> = LazyLock::new(|| {
    let prefix = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("installed");
    let _ = fs::remove_dir_all(&prefix);
    for folder in ["bin", "lib/pvmfw", "cache"] {
        fs::create_dir_all(prefix.join(folder)).unwrap();
    }
    let host = debian(&["linux-image-arm64", "trixie-backports"]);
    symlink(host.ancestors().nth(2).unwrap(), prefix.join("cache/pvmfw")).unwrap();
    fs::hard_link(crosvm_tests::tool!(), prefix.join("bin/pvmfw-tool")).unwrap();
    for (package, name) in [("pvmfw_vmm", "pvmfw-vmm"), ("pvmfw_guest", "pvmfw-guest")] {
        let program = bare_build::for_linux(package, name, crosvm_tests::build_folder!()).unwrap();
        fs::write(prefix.join("lib/pvmfw").join(name), program).unwrap();
    }
    // Another process writes the script, since one that this process held open could not start.
    let script =
        format!("XDG_CACHE_HOME='{0}/cache' exec '{0}/bin/pvmfw-tool' \"$@\"", prefix.display());
    let folder = Folder::plain("/bin/sh");
    folder.program("pvmfw-tool", &script);
    folder.shell(&format!("chmod +x '{0}'/lib/pvmfw/*; cp pvmfw-tool '{0}'", prefix.display()));
    prefix
});

/// A working folder, whose program and whose `pvmfw-tool` is the installed tool with that cache.
pub fn folder() -> Folder {
    Folder::of(PREFIX.join("pvmfw-tool").display().to_string().leak())
}
