//! Advice names the real mistake, and following it helps.

use test_support::{dtc, filter, vector};

use crate::concerns::assert_refuses;
use crate::folder::{self, Folder, PACK, SIGN};

/// A folder with a signed `guest`, and an image for each platform under the platform's name.
fn with_images() -> Folder {
    let folder = folder::new();
    folder.run(&format!("{SIGN} -o guest"));
    for platform in ["crosvm", "qemu-virt"] {
        folder.run(&format!("{PACK} --platform {platform} -o {platform}.img"));
    }
    folder
}

#[track_caller]
fn fix(folder: &Folder, platform: &str, flags: &str) -> String {
    let facts = folder.json(&format!("check --image {platform}.img {flags}"));
    facts["fix"].as_str().unwrap_or_else(|| panic!("{flags}: {facts}")).into()
}

#[test]
fn a_missing_label_is_blamed_on_what_is_at_fault() {
    let folder = with_images();
    let without_labels = |source: &str| {
        filter(&["dtc", "-q", "-I", "dts"], format!("/dts-v1/; {source}").as_bytes())
    };
    let (base, adds) = ("/ { bus: bus { }; };", "/plugin/; &{/bus} { other: other { }; };");
    folder.write("base", &dtc(base));
    folder.write("adds", &dtc(adds));
    folder.write("bare-base", &without_labels(base));
    folder.write("bare-adds", &without_labels(adds));
    folder.write("uses", &dtc("/plugin/; &other { a; };"));
    let many: String = (0..9).map(|n| format!("l{n}: n{n} {{ }};")).collect();
    folder.write("many", &dtc(&format!("/ {{ {many} }};")));

    for (command, advice) in [
        ("overlay base uses -o out", "base has only bus"),
        ("overlay many uses -o out", "many has 9 others"),
        ("overlay bare-base uses -o out", "no labels in bare-base: if the source has this one"),
        (
            "overlay base bare-adds uses -o out",
            "no labels in bare-adds: if the source has this one",
        ),
        ("overlay base uses adds -o out", "adds has that label, so give it earlier"),
        ("overlay dtbo uses -o out --allow wrong-input", "dtbo is itself an overlay"),
        ("check --image crosvm.img --kernel guest --overlay uses", "name the node by its path"),
        ("check --image crosvm.img --kernel guest --dtb base --overlay uses", "base has only bus"),
    ] {
        let facts = folder.json(command);
        let error = facts["error"].as_str().unwrap();
        assert!(error.contains("the label other is not") && error.contains(advice), "{error}");
        assert_eq!(error.contains("-@"), command.contains("bare"), "{error}");
    }
    folder.run("overlay base adds uses -o out");
}

#[test]
fn an_overlay_that_changes_nothing_is_told_why() {
    let folder = folder::new();
    folder.write("base", &dtc("/ { bus: bus { }; };"));
    let fragment = |name, content| format!("{name} {{ target = <&bus>; {content} {{ a; }}; }};");
    let (dormant, active) = (fragment("f@0", "__dormant__"), fragment("f@1", "__overlay__"));
    for (content, why) in [
        (dormant.clone(), Some("to turn f@0 on, rename its __dormant__ to __overlay__")),
        (fragment("f@0", "_overlay_"), Some("f@0 has a target, and no node named __overlay__")),
        ("a;".into(), Some("has its changes inside `&label { };`")),
        (dormant.clone() + &active, None),
    ] {
        folder.write("overlay", &dtc(&format!("/plugin/; / {{ {content} }};")));
        let refused = why.map(|why| format!("no-effect: {why}"));
        let call = "overlay base overlay -o out";
        let facts = assert_refuses(&folder, call, refused.as_deref().as_slice());
        assert!(!facts["warnings"].to_string().contains("/plugin/"), "{facts}");
    }
    folder.write("overlay", &dtc(&format!("/plugin/; / {{ {dormant} }};")));
    assert_eq!(folder.json("inspect overlay")["kind"], "overlay");
}

#[test]
fn source_is_known_without_its_header() {
    let folder = folder::new();
    folder.write("base.dts", b"/dts-v1/; / { bus: bus { }; };");
    let expected = folder.make("overlay base.dts dtbo");
    for source in [
        "/include/ \"base.dts\"\n",
        "\u{feff}// A board.\r\n/include/\r\n\t\"base.dts\"\r\n",
        "/* A board. *//include/\"base.dts\"",
    ] {
        folder.write("top", source.as_bytes());
        assert!(folder.make("overlay top dtbo") == expected, "{source}");
        assert_eq!(folder.json("inspect top")["kind"], "device tree source");
    }
    for (source, message) in [
        ("#include \"base.dtsi\"\n", "needs the C preprocessor"),
        ("#include <dt-bindings/gpio/gpio.h>\n", "needs the C preprocessor"),
        ("/ {\n\ta;\n};\n", "it has no /dts-v1/"),
        ("&bus {\n\ta;\n};\n", "it has no /dts-v1/"),
        ("/include/ \"absent.dts\"\n", "absent.dts"),
    ] {
        folder.write("top", source.as_bytes());
        folder.fails(1, "overlay top dtbo -o out", message);
    }
    for text in ["cc -I \"/usr/include/\" a.c\n", "#include <stdio.h>\nint main() {\n}\n"] {
        folder.write("text", text.as_bytes());
        assert_ne!(folder.json("inspect text")["kind"], "device tree source", "{text}");
    }
}

#[test]
fn a_tree_of_another_vmm_is_called_that() {
    let folder = with_images();
    // The start of RAM, the interrupt controller and the console.
    for (vmm, [ram, gic, console]) in [
        ("Firecracker", [0x8020_0000u32, 0x3fff_0000, 0x4000_2000]),
        ("Firecracker before it reserved 2 MiB", [0x8000_0000, 0x3fff_0000, 0x4000_2000]),
        ("one with only QEMU's RAM and console", [0x4000_0000, 0x8ff_0000, 0x900_0000]),
    ] {
        let source = format!(
            "/ {{ #address-cells = <2>; #size-cells = <2>;
                memory {{ device_type = \"memory\"; reg = <0 {ram} 0 0x8000000>; }};
                intc {{ reg = <0 {gic} 0 0x10000>; }}; uart {{ reg = <0 {console} 0 0x1000>; }}; }};"
        );
        folder.write("tree", &dtc(&source));
        for platform in ["crosvm", "qemu-virt"] {
            let fix = fix(&folder, platform, "--kernel guest --dtb tree");
            assert!(fix.contains("neither platform") && !fix.contains("QEMU"), "{vmm}: {fix}");
        }
    }
}

#[test]
fn each_real_tree_is_known_as_its_own_vmm_s() {
    let folder = with_images();
    for name in test_support::real_trees() {
        folder.write("tree", &vector(&name));
        let (own, other) =
            if name.contains("crosvm") { ("crosvm", "qemu-virt") } else { ("qemu-virt", "crosvm") };
        let fix = fix(&folder, other, "--kernel guest --dtb tree");
        assert!(fix.ends_with(&format!("that wrote this tree: {own}")), "{name}: {fix}");
    }
    folder.shell(
        "qemu-system-aarch64 -machine virt,gic-version=2,dumpdtb=tree -nic none -display none",
    );
    assert!(fix(&folder, "qemu-virt", "--kernel guest --dtb tree").ends_with("gic-version=3"));
}

#[test]
fn a_tree_that_flags_describe_is_fixed_by_a_flag() {
    let folder = with_images();
    for (name, running_size, initrd) in
        [("large", 64u64 << 20, ""), ("huge", 2 << 30, " --initrd initrd")]
    {
        let mut kernel = folder.read("kernel");
        kernel[16..24].copy_from_slice(&running_size.to_le_bytes());
        folder.write("kernel", &kernel);
        folder.run(&format!("{SIGN}{initrd} -o {name}"));
    }
    folder.write("empty", b"");
    for (platform, flags, advice) in [
        ("qemu-virt", "guest --cpus 124", "fewer --cpus"),
        ("crosvm", "guest --cpus 257", "fewer --cpus"),
        ("crosvm", "guest --memory 1048576", "less --memory"),
        ("crosvm", "guest --memory 63", "more --memory; crosvm takes"),
        ("crosvm", &format!("guest --append {}", "a".repeat(8192)), "shorten --append"),
        ("crosvm", "empty", "that file is empty"),
        ("crosvm", "large --memory 64", "more --memory; a running kernel"),
        ("crosvm", "huge --initrd initrd --memory 4096", "above 1 GiB"),
    ] {
        let fix = fix(&folder, platform, &format!("--kernel {flags}"));
        assert!(fix.contains(advice), "{flags}: {fix}");
    }
    for cpus in [124, 257] {
        let facts =
            folder.json(&format!("check --image qemu-virt.img --kernel guest --cpus {cpus}"));
        assert_eq!(facts["cause"], "/cpus: there are more than 123 CPUs, the platform's limit");
    }
    for flags in ["guest --cpus 256", "guest --memory 64", "large --memory 66"] {
        folder.run(&format!("check --image crosvm.img --kernel {flags}"));
    }
}
