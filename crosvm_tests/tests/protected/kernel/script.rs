//! scripts/kernel, on a stand-in for Linux's source that builds in a moment.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use test_support::{Folder, repository};

/// Like Kconfig, this drops `NEEDY` and turns `SELECTED` on without a word. Its Image is the
/// configuration. It adds a line to `builds` for each Image, and then runs `hook`.
const MAKEFILE: &str = "\
alldefconfig:
\tsed -e '/NEEDY\\|TYPO\\|=m$$/d' -e '/SELECTED/s/=n/=y/' -e '/=n$$/d' $(KCONFIG_ALLCONFIG) >$(O)/.config
Image:
\techo >>$(TEST)/builds && sh $(TEST)/hook
\tcd $(O) && mkdir -p arch/arm64/boot include/config && cp .config arch/arm64/boot/Image
\tcd $(O) && echo 6.12.0 >include/config/kernel.release && touch modules.builtin modules.builtin.modinfo
";

fn workshop() -> Folder {
    let folder = Folder::of(crosvm_tests::tool!());
    let makefile = format!("TEST = {}\n{MAKEFILE}", folder.0.path().display());
    folder.write("Makefile", makefile.as_bytes());
    folder.write("config", &fs::read(repository("guest/kernel/config")).unwrap());
    folder.write("patch", &fs::read(repository("guest/kernel/linux.patch")).unwrap());
    // Each file that the patch changes has just the lines that it takes out.
    folder.shell(
        "mkdir -p tmp linux/init linux/kernel/dma && mv Makefile linux && touch builds hook
        awk '/^--- a/ { file = \"linux\" substr($2, 2) } /^-[^-]/ { print substr($0, 2) >file }' patch
        rm patch
        { grep -o 'CONFIG_[A-Z0-9_]*' config; echo CONFIG_EXTRA CONFIG_NEEDY CONFIG_SELECTED; } |
            tr ' ' '\\n' | sed 's/CONFIG_/config /' >linux/Kconfig
        tar -cJf linux.tar.xz linux",
    );
    folder
}

fn script(folder: &Folder, arguments: &[&str]) -> Command {
    let mut script = folder.command(repository("scripts/kernel").to_str().unwrap());
    script.env("XDG_CACHE_HOME", folder.0.path().join("my cache"));
    script.env("TMPDIR", folder.0.path().join("tmp"));
    script.args(["--source", "linux.tar.xz"]).args(arguments);
    script.stdout(Stdio::piped()).stderr(Stdio::piped());
    script
}

#[track_caller]
fn result(output: Output) -> PathBuf {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().strip_suffix('\n').unwrap().into()
}

#[track_caller]
fn build(folder: &Folder, fragments: &[&str]) -> PathBuf {
    result(script(folder, fragments).output().unwrap())
}

#[track_caller]
fn refusal(folder: &Folder, status: i32, arguments: &[&str]) -> String {
    let output = script(folder, arguments).output().unwrap();
    let errors = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.code() == Some(status) && output.stdout.is_empty(), "{errors}");
    assert_eq!(fs::read_dir(folder.0.path().join("tmp")).unwrap().count(), 0);
    errors
}

#[test]
fn a_kernel_is_built_once_for_each_set_of_inputs() {
    let folder = workshop();
    folder.write("clean", b"CONFIG_EXTRA=\"a # b\"\n# CONFIG_IPV6 is not set\n");
    folder.write("as saved", b"\xef\xbb\xbfCONFIG_EXTRA=\"a # b\" # why\r\n\r\n  CONFIG_IPV6=n ");
    let [first, second] = ["clean", "as saved"].map(|it| script(&folder, &[it]).spawn().unwrap());
    let [first, second] = [first, second].map(|it| result(it.wait_with_output().unwrap()));
    assert_eq!(first, second);
    assert_eq!(build(&folder, &["clean"]), first);
    assert_eq!(folder.read("builds").len(), 1);
    let config = fs::read_to_string(first.join("config")).unwrap();
    assert!(config.contains("CONFIG_EXTRA=\"a # b\"\n") && !config.contains("IPV6="), "{config}");
    assert!(first.join("lib/modules/6.12.0/modules.builtin").exists());

    assert_ne!(build(&folder, &[]), first);
    folder.shell("touch linux/newer && tar -cJf linux.tar.xz linux");
    assert_ne!(build(&folder, &["clean"]), first);
    assert_eq!(folder.read("builds").len(), 3);
}

#[test]
fn a_build_that_fails_leaves_nothing_to_be_taken_for_a_kernel() {
    let folder = workshop();
    folder.write("hook", b"exit 1");
    assert!(refusal(&folder, 1, &[]).contains("Linux's build failed"));
    folder.write("hook", b"");
    assert!(build(&folder, &[]).join("Image").exists());
    assert_eq!(folder.read("builds").len(), 2);
}

#[test]
fn each_line_that_does_not_take_effect_is_named_before_anything_is_built() {
    let folder = workshop();
    folder.write(
        "more",
        b"CONFIG_NEEDY=y\n# CONFIG_SELECTED is not set\n# CONFIG_TYPO is not set\nCONFIG_EXTRA=m",
    );
    let errors = refusal(&folder, 1, &["more"]);
    for line in [
        "more:1: CONFIG_NEEDY=y stays off",
        "more:2: CONFIG_SELECTED=n becomes y",
        "more:3: this Linux has no option CONFIG_TYPO",
        "more:4: CONFIG_EXTRA=m needs CONFIG_MODULES=y",
    ] {
        assert!(errors.contains(line), "{errors}");
    }
    assert!(folder.read("builds").is_empty());
}

#[test]
fn bad_files_and_calls_are_refused_with_their_cause() {
    let folder = workshop();
    folder.write("bare", b"# Linux's names start with CONFIG_.\nEXTRA=y\n");
    folder.shell("tar -cf other.tar --exclude swiotlb.c linux");
    folder.write("wide", b"\xff\xfeC\0O\0N\0");
    for (status, arguments, cause) in [
        (1, &["bare"][..], "bare:2: expected"),
        (1, &["wide"], "wide is not plain text"),
        (1, &["ab\x1bsent"], "cannot read the fragment ab?sent"),
        (1, &["--source", "absent"], "cannot read the source absent"),
        (1, &["--source", "bare"], "cannot unpack bare"),
        (1, &["--source", "other.tar"], "linux.patch does not fit other.tar"),
        (2, &["--update"], "usage: "),
        (2, &["--other"], "usage: "),
    ] {
        let errors = refusal(&folder, status, arguments);
        assert!(errors.contains(cause), "{errors}");
    }
}
