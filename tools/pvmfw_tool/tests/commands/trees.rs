//! Trees and overlays, compiled or as source.

use std::process::Command;

use test_support::{decompile, dtc, filter};

use crate::folder::{self, PACK, TOOL};

#[test]
fn overlay_gives_what_fdtoverlay_gives() {
    let folder = folder::new();
    folder.write("base", &dtc("/ { a: a { }; };"));
    folder.write("first", &dtc("/plugin/; &a { b: b { x = <&a>; }; };"));
    folder.write("second", &dtc("/plugin/; &b { y = <&b>; };"));
    let ours = folder.make("overlay base first second");
    test_support::output(
        Command::new("fdtoverlay")
            .current_dir(&folder.0)
            .args("-i base -o theirs first second".split(' ')),
    );
    let sorted = |blob: &[u8]| decompile(&filter(&["dtc", "-s", "-I", "dtb", "-O", "dtb"], blob));
    assert_eq!(sorted(&ours), sorted(&folder.read("theirs")));

    folder.fails(1, "overlay base second -o out", "overlay second: the label b is not");
    assert!(folder.refuses("no-effect", "overlay base base -o out").contains("has no fragments"));
}

const SOURCE: &str = "/dts-v1/;\n/plugin/;\n&{/} {\n\textra;\n};\n";

#[test]
fn source_packs_as_its_blob_does() {
    let folder = folder::new();
    let expected = folder.make(&format!("{PACK} --dtbo dtbo"));
    folder.shell("mkdir src; echo 'extra;' > src/part");
    for source in [
        SOURCE.into(),
        format!("\u{feff}// é\n{SOURCE}").replace('\n', "\r\n"),
        SOURCE.replace("extra;", "/include/ \"part\""),
    ] {
        folder.write("src/a.dtso", source.as_bytes());
        assert!(folder.make(&format!("{PACK} --dtbo src/a.dtso")) == expected, "{source}");
    }
}

#[test]
fn source_that_does_not_compile_says_why() {
    let folder = folder::with_own_key();
    let pack = format!("{PACK} --dtbo source -o out");
    for (source, message) in [
        (SOURCE.replace("extra;", "extra = ;;"), "dtc says: Error: line 4"),
        (format!("#include <irq.h>\n{SOURCE}"), "needs the C preprocessor"),
    ] {
        folder.write("source", source.as_bytes());
        folder.fails(1, &pack, message);
    }
    let output = folder.command(TOOL).env("PATH", "/nowhere").args(pack.split(' ')).output();
    let errors = String::from_utf8(output.unwrap().stderr).unwrap();
    assert!(errors.contains("device-tree-compiler"), "{errors}");
}
