//! The one rule for dangers: each has a code, and `--allow` with that code lifts it and no other.

use std::fs::File;

use pvmfw_core::Slot;
use serde_json::json;

use crate::concerns::{assert_refuses, assert_warns};
use crate::containers::add_footer;
use crate::folder::{self, PACK, SIGN};
use crate::hazards::{check, packed};

#[test]
fn every_refusal_is_named_at_once_and_each_needs_its_own_flag() {
    let folder = folder::with_own_key();
    let sign = format!("{SIGN} --cmdline init_on_alloc=0\ta=$(AVB_A) -o guest");
    let facts = folder.json(&sign);
    assert_eq!(facts["refusal_codes"], json!(["placeholder", "uncleared-memory"]));
    assert_eq!([&facts["code"], &facts["warning_codes"]], [&json!("placeholder"), &json!([])]);
    let errors = String::from_utf8(folder.call(&sign).stderr).unwrap();
    let ends = errors.lines().map(|it| it.strip_prefix("error: ")?.rsplit(": --allow ").next());
    assert!(ends.eq([Some("placeholder"), Some("uncleared-memory")]), "{errors}");

    let one = format!("--allow placeholder {sign} --allow open-console");
    folder.fails(1, &one, "--allow uncleared-memory");
    let facts = folder.json(&one);
    assert_eq!(facts["refusal_codes"], json!(["uncleared-memory"]));
    assert_eq!(facts["warning_codes"], json!(["placeholder"]));

    let both = format!("{one} --allow uncleared-memory");
    let (facts, text) = (folder.json(&both), folder.run(&both));
    assert_eq!((facts.get("code"), facts.get("refusal_codes")), (None, None));
    for (number, code) in ["placeholder", "uncleared-memory"].into_iter().enumerate() {
        assert_eq!(facts["warning_codes"][number], code);
        let line = format!("warning: {} [{code}]\n", facts["warnings"][number].as_str().unwrap());
        assert!(text.contains(&line), "{text}");
    }
}

#[test]
fn what_can_only_fail_to_boot_is_a_warning() {
    let folder = packed();
    let large_pages = format!("{SIGN} --prop com.android.virt.page_size:128 -o out");
    assert_warns(&folder, &large_pages, &["may-not-boot"]);

    folder.run(&format!("{SIGN} -o guest"));
    let disk = File::open(folder.0.path().join("initrd")).unwrap();
    disk.lock().unwrap();
    assert_warns(&folder, &check("--disk initrd"), &["disk-busy"]);

    // The flags of the config data are its fourth word.
    let mut image = folder.read("image");
    let config = Slot::binary_size(&image).unwrap().next_multiple_of(4096) as usize;
    image[config + 12] = 1;
    folder.write("image", &image);
    for call in [&check(""), "inspect image"] {
        assert_warns(&folder, call, &["firmware-warning: config flags 0x1 are unknown"]);
    }
}

#[test]
fn run_refuses_what_this_boot_would_get_wrong_and_only_warns_of_the_rest() {
    let (folder, run) = (folder::new(), "run --vmm crosvm --image image --kernel guest");
    folder.program("crosvm", "true");
    folder.run(&format!("{PACK} -o image"));
    folder.run(&format!("{SIGN} --cmdline a=$(AVB_A) --allow placeholder -o guest"));
    assert_warns(&folder, run, &["placeholder"]);
    folder.run(&format!("{SIGN} -o guest"));
    assert_refuses(&folder, &format!("{run} --disk key"), &["wrong-input"]);
    folder.shell("gzip <kernel >guest");
    add_footer(&folder, "guest", "boot", |_| {});
    assert_refuses(&folder, run, &["cannot-run"]);
}
