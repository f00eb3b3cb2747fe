//! `--strict`.

use std::fs;

use test_support::{dtc, repository, root_overlay};

use crate::folder::{PACK, SIGN};
use crate::hazards::{UPDATABLE, built_in_modules, check, packed};

#[test]
fn check_fails_on_a_warning_and_still_gives_every_fact() {
    let folder = packed();
    folder.run(&format!("{SIGN} {UPDATABLE} --initrd initrd --console full -o guest"));
    let lenient = folder.json(&check("--initrd initrd"));
    let mut strict = folder.json(&check("--initrd initrd --strict"));
    let [code, error] = ["code", "error"].map(|it| strict.as_object_mut().unwrap().remove(it));
    assert_eq!(code.unwrap(), "strict-warnings");
    assert_eq!(error.unwrap(), "there is 1 warning, and --strict allows none");
    assert_eq!(strict, lenient);
    folder.run(&check("--initrd initrd --strict --allow open-console"));
    assert!(fs::read_to_string(repository("docs/codes.md")).unwrap().contains("`strict-warnings`"));
    assert_eq!(folder.json(&check("--strict"))["code"], "initrd-missing");
}

#[test]
fn what_says_nothing_of_the_guest_does_not_fail_check() {
    let folder = packed();
    folder.run(&format!("{SIGN} {UPDATABLE} -o guest"));
    folder.run("bcc new -o precious");
    assert!(folder.run(&check("--strict --out-bcc precious")).contains("precious.old-1"));

    let host = "#address-cells = <2>; #size-cells = <1>;
        dev { reg = <0 0xa0000 0x10>; android,pvmfw,target = <&dev>; };";
    let devices = format!("/plugin/; / {{ host {{ {host} }}; }}; &{{/}} {{ dev: dev {{ }}; }};");
    folder.write("devices", &dtc(&devices));
    folder.write("assigned", &root_overlay("dev { reg = <0 0x1000 0 0x10>; };"));
    folder.run(&format!("{PACK} --vm-dtbo devices -o image"));
    assert!(folder.run(&check("--strict --overlay assigned")).contains("/dev is dropped"));
}

#[test]
fn sign_writes_nothing_after_a_warning() {
    let folder = packed();
    folder.shell("truncate -s 1M root");
    built_in_modules(&folder, "6.12.9");
    folder.run("initramfs --modules 6.12.9 -o initrd");
    let sign = format!("{SIGN} --initrd initrd --rootfs root --out-rootfs root --strict -o guest");
    let open = format!("{sign} --console full");
    folder.fails(1, &open, "nothing was written: there is 1 warning");
    let facts = folder.json(&open);
    assert_eq!(facts["code"], "strict-warnings");
    assert_eq!(facts["warning_codes"], serde_json::json!(["open-console"]));
    assert_eq!(folder.read("root").len(), 1 << 20);

    folder.run(&sign);
    let again = "sign --key key --kernel guest --strict -o guest";
    folder.fails(1, again, "--allow drops-setting");
}
