//! What a command has reported as written stays: when others run at once, and after a power cut.

use std::collections::BTreeSet;

use crate::fleet::text;
use crate::folder::{self, PACK, SIGN};

/// Holds a command up before each rename, so that the others read what it is about to replace.
const SLOW: &str = "strace -o /dev/null -e trace=/^rename -e inject=/^rename:delay_enter=100000";

#[test]
fn no_handover_is_lost_when_several_are_written_to_one_name_at_once() {
    let folder = folder::new();
    folder.shell(&format!(
        "mkdir real other && ln -s ../real/bcc other/link
        for name in real/bcc real/bcc other/link; do {SLOW} pvmfw-tool bcc new -o $name & done; wait"
    ));
    let all = ["bcc", "bcc.old-1", "bcc.old-2"].map(|name| folder.read(&format!("real/{name}")));
    assert_eq!(BTreeSet::from(all).len(), 3);
}

#[test]
fn no_entry_is_lost_when_a_policy_is_made_through_links_in_two_folders() {
    let folder = folder::new();
    folder.shell(&format!(
        "mkdir real a b
        for name in a b; do ln -s ../real/policy $name && pvmfw-tool bcc new -o $name/device; done
        for name in a b; do {SLOW} pvmfw-tool policy add $name/policy --device $name/device & done
        wait && test -L a/policy && test -L b/policy"
    ));
    assert_eq!(text(&folder, "grep -c -F '[[device]]' real/policy"), "2\n");
}

#[test]
fn the_folder_of_an_output_is_flushed_after_its_rename_and_before_the_report() {
    let folder = folder::with_own_key();
    folder.shell("mkdir real && ln -s real/linked link");
    for command in [
        "bcc new -o real/bcc",
        "bcc new -o real/bcc",
        "instance new -o real/disk",
        "policy add link --device bcc",
        "policy revoke link --device bcc",
        &format!("{SIGN} -o real/guest"),
        &format!("{PACK} -o real/image"),
    ] {
        let strace = "strace -y -o trace -e trace=fsync,write,/^rename,/^link";
        let trace = text(&folder, &format!("{strace} pvmfw-tool {command} && cat trace"));
        let before: Vec<_> = trace.lines().take_while(|it| !it.contains("\"wrote ")).collect();
        let named =
            before.iter().rposition(|it| it.starts_with("rename") || it.starts_with("link"));
        let is_flush = |line: &&str| line.starts_with("fsync(") && line.contains("/real>)");
        assert!(before[named.expect(&trace)..].iter().any(is_flush), "{trace}");
        assert!(before.len() < trace.lines().count(), "{trace}");
    }
}
