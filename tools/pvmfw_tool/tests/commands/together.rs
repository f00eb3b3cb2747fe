//! A signed kernel and its root disk change together, or not at all. strace makes one of the tool's
//! system calls fail, or sends a signal at it.

use crate::folder::{self, Folder, IN_PLACE, TO_A_COPY};

/// A folder with the outputs of an earlier `sign`, and a root that has changed since.
fn signed_before() -> Folder {
    let folder = folder::with_own_key();
    folder.shell("head -c 1M /dev/urandom >root");
    folder.run(TO_A_COPY);
    folder.run(IN_PLACE);
    folder.shell("printf changed | dd of=root conv=notrunc");
    folder
}

/// The name and the digest of every file.
fn contents(folder: &Folder) -> String {
    String::from_utf8(folder.shell("sha256sum $(ls -A)")).unwrap()
}

/// Injects `fault` into each sync and each rename of `sign` in turn. Every run must leave all files
/// as they were, or after a signal, all as a clean run does. So does a failure of the last sync,
/// which is the folder's, and it says so.
fn assert_all_or_nothing(sign: &str, fault: &str) {
    let (folder, saved) = (signed_before(), tempfile::tempdir().unwrap());
    let saved = saved.path().display();
    folder.shell(&format!("cp * {saved}"));
    let old = contents(&folder);
    let run = |options: &str| {
        let script = format!("rm * && cp {saved}/* . && strace {options} pvmfw-tool {sign} 2>&1");
        String::from_utf8(folder.shell(&format!("{script} || echo it failed"))).unwrap()
    };
    let clean = run("-e trace=fsync,/^rename");
    let new = contents(&folder);
    let names = clean.lines().filter_map(|line| Some(line.split_once('(')?.0));
    let calls: Vec<_> = names.collect();
    assert!(new != old && calls.len() >= 3, "{clean}");

    for (index, call) in calls.iter().enumerate() {
        let number = calls[..=index].iter().filter(|earlier| *earlier == call).count();
        let trace = run(&format!("-e trace={call} -e inject={call}:{fault}:when={number}"));
        let now = contents(&folder);
        assert!(trace.contains("it failed"), "{trace}");
        let is_in_place = index + 1 == calls.len() && trace.contains("the outputs are in place");
        let may_be_new = fault.starts_with("signal") || is_in_place;
        assert!(now == old || now == new && may_be_new, "{trace}\n{old}\n{now}");
    }
}

#[test]
fn a_failure_at_any_sync_or_rename_leaves_a_pair_that_matches() {
    for sign in [TO_A_COPY, IN_PLACE] {
        assert_all_or_nothing(sign, "error=EIO");
    }
}

#[test]
fn a_signal_at_any_sync_or_rename_leaves_a_pair_that_matches() {
    for sign in [TO_A_COPY, IN_PLACE] {
        assert_all_or_nothing(sign, "signal=TERM");
    }
}

#[test]
fn an_old_end_that_cannot_be_put_back_is_reported() {
    let folder = signed_before();
    let strace = "strace -o /dev/null -e trace=fsync -e inject=fsync:error=EIO:when=2+";
    let facts = folder.shell(&format!("! {strace} pvmfw-tool {IN_PLACE} --json"));
    let facts: serde_json::Value = serde_json::from_slice(&facts).unwrap();
    assert!(facts["warning_codes"].as_array().unwrap().contains(&"write-failed".into()), "{facts}");
}

#[test]
fn every_other_input_is_checked_before_the_root_disk_is_read() {
    let folder = folder::new();
    folder.write("root", b"");
    folder.fails(1, &TO_A_COPY.replace("--initrd initrd", "--initrd missing"), "initrd missing");
    folder.fails(1, &TO_A_COPY.replace("-o guest", "-o no/guest"), "its folder does not exist");
}
