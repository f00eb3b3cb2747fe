//! A host that gives a guest as little memory as the firmware lets it.

use std::path::Path;

use crosvm_tests::{guest_kernel, initramfs, linux_6_12};
use test_support::Folder;

use super::{SIGN, boot, workshop};

const WHOLE: &str = "the model ends in xxxx";

/// A guest whose initrd has these many empty files behind its init, and then a model of these many
/// bytes. Without `flags`, unpacking it takes a window of 128 MiB too.
fn guest_with_a_model(kernel: &Path, (files, size): (usize, usize), flags: &str) -> Folder {
    let folder = workshop(kernel);
    let empty = (0..files).map(|number| (format!("empty{number}"), vec![]));
    let all: Vec<_> = empty.chain([("model".into(), vec![b'x'; size])]).collect();
    folder.write("cpio", &initramfs::build("echo the model ends in $(tail -c 4 /model)", &all));
    folder.shell(if flags.is_empty() {
        "zstd -q --long <cpio >initrd"
    } else {
        "zstd -q cpio -o initrd"
    });
    folder.run(&format!("{SIGN} --cmdline quiet --console full{flags}"));
    folder
}

fn assert_whole_in_the_least_memory(kernel: &Path) {
    let folder = guest_with_a_model(kernel, (0, 30 << 20), "");
    let check = "check --image image --kernel signed --initrd initrd --allow open-console";
    let sizes: Vec<u32> = (128..512).step_by(2).collect();
    let least = sizes[sizes.partition_point(|size| {
        let facts =
            folder.json(&format!("{check} --instance-id {} --memory {size}", "11".repeat(64)));
        assert!(facts["code"].is_null() || facts["code"] == "memory-too-small", "{facts}");
        facts["code"].is_string()
    })];
    assert!(least > 128);
    let (status, console) = boot(&folder, &format!("--memory {least}"), |_| "");
    assert!(status == 0 && console.contains(WHOLE), "{least} MiB: {console}");
}

#[test]
fn an_initrd_runs_whole_in_the_least_memory_that_the_firmware_takes() {
    assert_whole_in_the_least_memory(&guest_kernel());
    assert_whole_in_the_least_memory(&linux_6_12());
}

#[test]
fn our_kernel_starts_no_init_of_half_an_initrd_whatever_the_signature_states() {
    for content in [(0, 62 << 20), (20_000, 4)] {
        let folder = guest_with_a_model(&guest_kernel(), content, " --prop pvmfw.memory:1");
        let (status, console) = boot(&folder, "--memory 96", |_| "");
        assert!(status == 1 && console.contains("needs more memory"), "{console}");
        assert!(!console.contains("the model ends"), "{console}");
    }
}
