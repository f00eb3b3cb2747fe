//! A host that looks at every buffer of a disk before it fills it, and that fails reads.

use memchr::memmem;
use test_support::Folder;

/// With this argument Linux gives devices only bounce buffers, as it does in a protected VM.
pub const BOUNCE: &str = "swiotlb=2048,force";

/// From now on the folder's QEMU watches each disk whose file is `watched-NAME`.
pub fn install(folder: &Folder) {
    folder.write("watch.c", include_bytes!("watch.c"));
    folder.shell("gcc -Wall -Wextra -Werror -shared -fPIC -o watch.so watch.c");
    folder.program(
        "qemu-system-aarch64",
        r#"LD_PRELOAD=${0%/*}/watch.so PATH=${PATH#*:} exec qemu-system-aarch64 "$@" \
            -global virtio-blk-pci.iommu_platform=on -global virtio-blk-pci.disable-legacy=on"#,
    );
}

/// Whether a buffer of the disk `watched-NAME` has held these bytes before a read.
#[track_caller]
pub fn has_shown(folder: &Folder, name: &str, bytes: &[u8]) -> bool {
    let seen = folder.read(&format!("watched-{name}.seen"));
    assert!(seen.len() >= 1 << 20, "{name} was hardly read");
    memmem::find(&seen, bytes).is_some()
}
