//! Debian's kernel with a verified root, and the story of `./x demo guest`.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use crosvm_tests::{debian_kernel, linux_6_12};
use test_support::{debian, output, repository};

#[test]
fn a_guest_is_shipped_attested_and_updated() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    let guest =
        bare_build::for_linux("pvmfw_guest", "pvmfw-guest", crosvm_tests::build_folder!()).unwrap();
    fs::write(at("pvmfw-guest"), guest).unwrap();
    symlink(crosvm_tests::tool!(), at("pvmfw-tool")).unwrap();

    let mut story = Command::new("timeout");
    story.arg("1200").arg(repository("demo").join("guest-story"));
    story.env("PATH", format!("{}:/usr/bin:/bin", folder.path().display()));
    story.args([at("a story"), linux_6_12(), at("pvmfw-guest"), debian(&["busybox-static"])]);
    let output = story.arg(debian(&["--with-depends", "cryptsetup-bin"])).output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && !text.contains("warning:"), "{text}");

    let note = &text.split_once("guest: stored my note: ").unwrap().1[..16];
    let (read, locked) =
        (&*format!("guest: read my note: {note}"), "guest: the note is not for me");
    let valid = "this guest, the challenge is answered, and the answer is tied to this channel";
    let steps: [(&str, &[&str]); 11] = [
        ("1.", &["release 1 is up, on /dev/dm-0", "says: the front page of release 1", valid]),
        ("2.", &["release 1 is up", "the VM was reset", "root disk failed: dm-verity device corr"]),
        ("3.", &["the front page of release 2", read, "from release 1 to release 2"]),
        ("Release 1", &[locked, "the guest has rollback index 1, not 2"]),
        ("Nor can another name", &["release 2 is up", locked]),
        ("Nor can another instance", &["release 2 is up", locked]),
        ("Nor can another device", &["release 2 is up", locked, "starts at root key"]),
        ("Nor can a debuggable", &["release 2 is up", locked, "stage 2 is in debug mode"]),
        ("Release 2", &[read, "wiped the handover", valid]),
        ("4.", &["answer to this challenge with this binding"]),
        ("5.", &["the signature is not this guest's answer to this challenge"]),
    ];
    for (title, lines) in steps {
        let step = text.split("\n# ").find(|step| step.starts_with(title)).unwrap();
        assert!(lines.iter().all(|line| step.contains(line)), "{lines:?}: {step}");
        assert!(!(lines.contains(&locked) && step.contains(note)), "{step}");
        assert!(title != "2." || !step.contains("/srv/front"), "{step}");
    }
    let data = fs::read(at("a story/data.img")).unwrap();
    assert!(!String::from_utf8_lossy(&data).contains(note));
    assert!(data[..data.len() / 2].iter().all(|&byte| byte == 0), "release 1's copy is left");
}

#[test]
fn the_initramfs_starts_the_signed_root_and_no_other() {
    let folder = tempfile::tempdir().unwrap();
    let shell = |script: &str| {
        let mut shell = Command::new("timeout");
        shell.args(["600", "sh", "-ec", script]).current_dir(&folder);
        shell.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").env("TOOL", crosvm_tests::tool!());
        shell.env("LINUX", debian_kernel()).env("BUSYBOX", debian(&["busybox-static"]));
        String::from_utf8(output(&mut shell)).unwrap()
    };
    shell(
        r#"mkdir root && cp "$(find "$BUSYBOX" -path '*bin/busybox')" root
        printf '#!/busybox sh\necho "hello, $*"; /busybox poweroff -f\n' >root/start
        chmod +x root/start
        mke2fs -q -t ext4 -b 1024 -d root good 8M && mke2fs -q -t ext4 -b 1024 -d root other 8M
        "$TOOL" keygen --bits 2048 -o key
        "$TOOL" bcc new -o bcc && "$TOOL" pack --avb-key key --platform qemu-virt --bcc bcc -o image
        "$TOOL" initramfs --modules "$LINUX" -o initrd
        for name in good other; do
            "$TOOL" sign --key key --kernel "$LINUX/Image" --initrd initrd -o $name.signed \
                --rootfs $name --out-rootfs $name --cmdline 'quiet init=/start -- a b'
        done"#,
    );
    let run = |disk| {
        let files = "--image image --kernel good.signed --initrd initrd --append roothash=0";
        shell(&format!(r#""$TOOL" run {files} --disk {disk} </dev/null || echo failed"#))
    };
    let text = run("good");
    assert!(text.contains("hello, a b") && !text.contains("failed"), "{text}");
    let text = run("other");
    assert!(text.contains("not the one that was signed") && text.ends_with("failed\n"), "{text}");
    assert!(!text.contains("hello"), "{text}");
}
