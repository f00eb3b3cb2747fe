//! Which tree and which overlays a board gets, and what the firmware adds to them.

use dtbo_apply::Tree;
use file_formats::android;
use loader_core::Cause;
use loader_core::bl2::Machine;
use test_support::{decompile, dtc, filter};

use crate::android_build::table;
use crate::fixture::{self, RELEASE};
use crate::images::with;
use crate::simulation::{Boot, Device};
use crate::stock::CELLS;

const FIRMWARE: &str = r#"compatible = "acme,b", "acme,chip"; cpus {};"#;

fn tree(content: &str) -> Vec<u8> {
    dtc(&format!("/ {{ {CELLS} {content} }};"))
}

/// A tree that has the property `mark`, and these names.
fn named(mark: &str, names: &str) -> Vec<u8> {
    tree(&format!("{mark}; compatible = {names};"))
}

/// A device that has a `dtb` partition, and whose firmware's tree has this content.
fn board(firmware: &str) -> Device {
    let folder = fixture::release();
    folder.write("images/dtb.img", &tree(""));
    folder.run(&format!("create d {RELEASE}"));
    let mut device = Device::load(&folder);
    device.tree = tree(firmware);
    device
}

/// Which of the properties `a` to `h` the root has.
fn marks(boot: &Boot) -> String {
    ('a'..='h').filter(|it| boot.tree().root().property(&it.to_string()).is_some()).collect()
}

fn source(blob: &[u8]) -> String {
    decompile(blob).split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn the_tree_that_names_the_board_most_closely_is_chosen() {
    let mut device = board(FIRMWARE);
    let a = named("a", r#""acme,a", "acme,chip""#);
    let b = named("b", r#""acme,b", "acme,chip""#);
    let c = named("c", r#""acme,chip""#);
    let packed = filter(&["gzip", "-c"], &b);
    let listed =
        |all: &[&Vec<u8>]| table(&all.iter().map(|&it| (0, 0, it.clone())).collect::<Vec<_>>());
    for (image, expected) in [
        (listed(&[&a, &c, &b]), "b"),
        (listed(&[&a, &c]), "c"),
        (listed(&[&a]), "a"),
        (table(&[(0, 0, c.clone()), (0, 2, packed)]), "b"),
        (table(&[(7, 0, b.clone()), (7, 0, b"damaged".into()), (0, 0, c.clone())]), "c"),
        ([&a[..], &[0; 3], &c, &b, b"trailer"].concat(), "b"),
    ] {
        assert_eq!(marks(&with(&device, "dtb", &image).is("a green", "")), expected);
    }
    assert_eq!(
        marks(&with(&device, "dtb", &[&a[..], &a].concat()).is("a green", "so the first is used")),
        "a"
    );
    for image in [listed(&[&a, &a]), table(&[(7, 0, b.clone())])] {
        with(&device, "dtb", &image)
            .is("b green", "no tree for the board \"acme,b\"")
            .because(Cause::BadImage);
    }
    with(&device, "dtb", &[&a[..], &b[..b.len() - 1]].concat()).is("b green", "tree 1: ");

    // The same table in `vendor_boot`, once the vbmeta no longer names `dtb`.
    let (mut vendor, trees) = (android::vendor_boot(b"", "").unwrap(), listed(&[&a, &b]));
    vendor[2100..2104].copy_from_slice(&(trees.len() as u32).to_le_bytes());
    let mut without = device.clone();
    without.flash("vbmeta_a", &fixture::vbmeta("avb", |it| it));
    assert_eq!(marks(&with(&without, "vendor_boot", &[vendor, trees].concat())), "b");

    device.tree = vec![];
    with(&device, "dtb", &listed(&[&a, &b]))
        .is("nothing", "names the board")
        .because(Cause::PlatformFault);
}

#[test]
fn an_overlay_must_fit_the_board_s_id_its_revision_and_its_name() {
    let overlay = |mark: &str, names: &str| {
        let names = if names.is_empty() { "".into() } else { format!("compatible = {names};") };
        dtc(&format!("/plugin/; / {{ {names} }}; &{{/}} {{ {mark}; }};"))
    };
    let mut image = table(&[
        (0, 0, overlay("a", r#""acme,a", "acme,chip""#)),
        (0, 0, overlay("b", r#""acme,a", "acme,b""#)),
        (0, 0, overlay("c", r#""acme,chip""#)),
        (0, 0, overlay("d", "")),
        (7, 0, overlay("e", "")),
        (7, 0, overlay("f", "")),
        (8, 0, overlay("g", r#""acme,b""#)),
        (0, 0, overlay("h", r#""in-tree""#)),
    ]);
    // The revisions of `e` and `f`.
    (image[32 * 5 + 15], image[32 * 6 + 15]) = (1, 2);
    let mut device = board("");
    for (more, expected) in
        [("", "bcd"), ("board_id = <7>;", "bcdef"), ("board_id = <7>; board_rev = <2>;", "bcdf")]
    {
        device.tree = tree(&format!("{more} {FIRMWARE}"));
        assert_eq!(marks(&with(&device, "dtbo", &image)), expected);
    }
    device.flash("dtb_a", &fixture::signed("dtb", &named("x", r#""in-tree""#), "avb", |it| it));
    let boot = with(&device, "dtbo", &image);
    assert!(marks(&boot) == "bcdfh" && boot.command_line().contains("dtbo_idx=1,2,3,5,7 "));

    let others = vec![(0, 0, overlay("a", r#""acme,a""#)); 1024];
    assert_eq!(marks(&with(&device, "dtbo", &table(&others))), "");
    with(&device, "dtbo", &table(&[&others[..], &others[..1]].concat()))
        .is("b green", "more than 1024");
    let own = vec![(0, 0, overlay("d", "")); 65];
    assert_eq!(marks(&with(&device, "dtbo", &table(&own[1..]))), "d");
    with(&device, "dtbo", &table(&own)).is("b green", "more than 64 overlays");
}

#[test]
fn the_board_s_tree_gets_the_firmware_s_ram_reserved_ranges_and_seeds() {
    let mut device = board("");
    device.tree = dtc(&format!(
        r#"/memreserve/ 0x50000000 0x1000; / {{ {CELLS}
            memory@40000000 {{ device_type = "memory"; reg = <0 0x40000000 0 0x20000000>; }};
            memory@100000000 {{ device_type = "memory"; reg = <1 0 0 0x10000000>; }};
            secram {{ device_type = "memory"; reg = <0 0xe000000 0 0x1000>; status = "disabled"; }};
            reserved-memory {{ {CELLS} ranges;
                tee {{ reg = <0 0x41000000 0 0x300000>; no-map; }};
                pool {{ size = <0 0x1000>; }};
            }};
            chosen {{ kaslr-seed = <1 2>; }};
        }};"#
    ));
    let own = dtc(r#"/ { #address-cells = <2>; #size-cells = <1>;
            memory { reg = <0 0 0>; ddr-type = <4>; };
            memory@2 { device_type = "memory"; reg = <2 0 0>; };
            reserved-memory { #address-cells = <2>; #size-cells = <1>; ranges;
                modem { reg = <0 0x41100000 0x100000>; no-map; };
            };
            chosen { kaslr-seed = <0 0>; rng-seed = <0>; };
        };"#);
    let boot = with(&device, "dtb", &own).is("a green", "");
    let text = source(boot.memory(&boot.plan().tree));
    for expected in [
        "memory { reg = <0x00 0x40000000 0x20000000 0x01 0x00 0x10000000>; ddr-type = <0x04>; device_type = \"memory\"; };",
        "firmware@41000000 { reg = <0x00 0x41000000 0x100000>; no-map; };",
        "firmware@41200000 { reg = <0x00 0x41200000 0x100000>; no-map; };",
        "firmware@50000000 { reg = <0x00 0x50000000 0x1000>; };",
        "kaslr-seed = <0x01 0x02>;",
    ] {
        assert!(text.contains(expected), "{expected}: {text}");
    }
    assert!(
        text.matches("firmware@").count() == 3
            && !text.contains("memory@")
            && !text.contains("rng-seed")
    );

    // Linux would drop pvmfw's node, and the host would keep the secrets.
    let all = tree(&format!("reserved-memory {{ {CELLS} a {{ reg = <0 0 0xffff 0>; }}; }};"));
    with(&device, "dtb", &all).is("b green", "for something else").because(Cause::BadImage);
    device.tree = b"no tree".into();
    device.boot().is("nothing", "the firmware's tree").because(Cause::PlatformFault);
}

#[test]
fn uefi_s_memory_map_and_entropy_complete_the_firmware_s_tree() {
    let mut machine = Machine::default();
    machine.ram = vec![0x3000..0x4000, 0x1000..0x2000, 0x2000..0x3000, 0x8000..0x9000];
    machine.reserved = vec![0x2000..0x2800, 0x2800..0x3000];
    machine.entropy = Some(std::array::from_fn(|at| at as u8));
    let text = source(&machine.describe(&[]).unwrap());
    for expected in [
        "reg = <0x00 0x1000 0x00 0x3000 0x00 0x8000 0x00 0x1000>;",
        "firmware@2000 { reg = <0x00 0x2000 0x00 0x1000>; no-map; };",
        "kaslr-seed = <0x10203 0x4050607>; rng-seed = <0x8090a0b ",
    ] {
        assert!(text.contains(expected), "{expected}: {text}");
    }
    machine.entropy = None;
    let own =
        tree(r#"memory { device_type = "memory"; reg = <0 0 0 5>; }; chosen { rng-seed = <9>; };"#);
    let (own, described) =
        (Tree::parse(&own).unwrap(), Tree::parse(&machine.describe(&own).unwrap()).unwrap());
    assert!(["/memory", "/chosen"].iter().all(|path| described.node(path) == own.node(path)));

    // That much is no tree for Linux.
    let mut device = Device::new("");
    device.tree = machine.describe(&[]).unwrap();
    device.boot().is("nothing", "neither the images nor the firmware have a device tree");
}
