//! `--retired-key`, and `--min-rollback-index` with a name.

use serde_json::{Value, json};
use test_support::vector;

use crate::concerns::assert_warns;
use crate::folder::{self, Folder, PACK, Without};

const ROTATE: &str = "pack --avb-key new --retired-key key --bcc bcc";

/// A folder with a second key, and the ID of the first.
fn with_new_key() -> (Folder, Value) {
    let folder = folder::new();
    folder.write("new", &vector("keys/rsa4096.pem"));
    let id = folder.json(&format!("{PACK} -o old"))["key"].clone();
    (folder, id)
}

fn check(folder: &Folder, image: &str, sign: &str) -> Value {
    folder.without("guest").run(&format!("sign --kernel kernel {sign} -o guest"));
    let id = "11".repeat(64);
    folder.json(&format!("check --image {image} --kernel guest --instance-id {id} --out-bcc next"))
}

#[test]
fn each_command_shows_the_settings() {
    let (folder, id) = with_new_key();
    let slot = "--avb-key new --retired-key old --min-rollback-index a:b:0x10 \
                --min-rollback-index 1 --min-rollback-index 7:2";
    let named = json!([
        { "name": "a:b", "min_rollback_index": 16 },
        { "name": "7", "min_rollback_index": 2 },
    ]);
    for facts in [
        folder.json(&format!("firmware {slot} -o bin")),
        folder.json(&format!("pack {slot} --bcc bcc -o image")),
        folder.json("pack again bin bcc"),
        folder.json("inspect image"),
        check(&folder, "image", "--key new"),
    ] {
        assert_eq!((&facts["retired_keys"], &facts["named_minimums"]), (&json!([id]), &named));
        assert_eq!(facts["min_rollback_index"], 1);
    }
    assert!(folder.read("again") == folder.read("image"));
    assert_eq!(folder.json("inspect bin")["slot_version"], 2);
    let text = folder.run(&format!("pack {slot} --bcc bcc -o image"));
    let summary = format!("retiring key {}, refusing a:b below 16", id.as_str().unwrap());
    assert!(text.contains(&summary), "{text}");
}

#[test]
fn check_says_who_gets_a_retired_key_s_secret_and_inspect_hides_it() {
    let (folder, id) = with_new_key();
    let pack = format!("{ROTATE} --extra-key key --min-rollback-index web:2 -o image");
    assert_warns(&folder, &pack, &["no-effect: is retired, so no guest"]);
    let web = |key, index| format!("--key {key} --updatable --name web --rollback-index {index}");
    assert_eq!(check(&folder, "image", &web("key", 2))["code"], "key-retired");
    assert_eq!(check(&folder, "image", &web("new", 1))["code"], "rollback-too-low-for-name");
    let facts = check(&folder, "image", "--key new");
    assert_eq!(facts["retired_secrets"], json!([]));
    assert!(facts["steps"].to_string().contains("with no retired key's secret"), "{facts}");

    check(&folder, "old", &web("key", 2));
    let seal = folder.json("inspect next --show-secrets")["cdi_seal"].clone();
    assert_eq!(check(&folder, "image", &web("new", 2))["retired_secrets"], json!([id]));
    let facts = folder.json("inspect next --show-secrets");
    assert_eq!(facts["retired_secrets"], json!([{ "key": id, "cdi_seal": seal }]));
    let text = folder.run("inspect next");
    assert!(!text.contains(seal.as_str().unwrap()) && !text.contains("warning"), "{text}");
    assert!(!hex::encode(folder.make("bcc export next")).contains(seal.as_str().unwrap()));
}

#[test]
fn a_setting_that_cannot_be_meant_or_stored_is_refused() {
    let (folder, _) = with_new_key();
    let minimums = |count| (0..count).map(|n| format!(" --min-rollback-index name{n:02}{n:016}:1"));
    folder.run(&format!("{ROTATE}{} -o out", minimums(100).collect::<String>()));
    folder.shell("for n in $(seq 8); do openssl genrsa -out key$n 2048; done");
    let nine: String = (1..=8).map(|n| format!(" --retired-key key{n}")).collect();
    for (status, flags, message) in [
        (2, " --min-rollback-index 1 --min-rollback-index 2", "given twice for all guests"),
        (2, " --min-rollback-index a:1 --min-rollback-index a:2", "given twice for a"),
        (2, " --min-rollback-index :1", "N or NAME:N"),
        (2, " --min-rollback-index web", "give a number"),
        (2, " --min-rollback-index web:", "give a number"),
        (1, &format!(" --min-rollback-index {}:1", "n".repeat(1025)), "1 to 1024 bytes"),
        (1, &minimums(130).collect::<String>(), "a slot has 4096 bytes"),
        (1, " --retired-key new", "is the key of --avb-key"),
        (1, " --retired-key old", "is given twice"),
        (1, " --retired-key bcc", "not an RSA key"),
        (1, &nine, "at most 8 retired keys"),
    ] {
        folder.fails(status, &format!("{ROTATE}{flags} -o out"), message);
    }
    folder.fails(2, "pack --firmware old --retired-key new --bcc bcc -o out", "--avb-key");
    for command in [ROTATE, "firmware --avb-key new --retired-key key"] {
        folder.fails(1, &format!("{command} -o key"), "input");
    }
}

#[test]
fn an_image_of_slot_version_1_is_packed_again_only_with_the_settings_that_it_has() {
    let (folder, _) = with_new_key();
    let frozen = vector("frozen/image-1.4.img");
    folder.write("frozen", &frozen);
    let pack = "pack --firmware frozen --avb-key new --bcc bcc";
    for flags in ["--retired-key key", "--min-rollback-index web:2"] {
        folder.fails(1, &format!("{pack} {flags} -o out"), "slot of version 1, which cannot hold");
    }
    let allowed = "--allow old-firmware --allow drops-setting";
    let image =
        folder.make(&format!("{pack} --min-rollback-index 2 --rkp-rollback-index 2 {allowed}"));
    let facts = folder.json("inspect out");
    let code = 2112..facts["firmware_size"].as_u64().unwrap() as usize;
    assert!(image[code.clone()] == frozen[code]);
    assert_eq!((&facts["slot_version"], &facts["min_rollback_index"]), (&json!(1), &json!(2)));
    assert_eq!((&facts["retired_keys"], &facts["named_minimums"]), (&json!([]), &json!([])));
}
