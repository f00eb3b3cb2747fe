//! Whether `check` finds that a kernel can do DMA in a protected VM. Our own kernel is in
//! `crosvm_tests`.

use std::os::unix::fs::symlink;

use file_formats::kernel_config::KernelConfig;
use file_formats::linux::Banner;
use serde_json::{Value, json};
use test_support::{debian, filter, vector};

use crate::concerns::{assert_refuses, assert_warns, assert_warns_and_refuses};
use crate::folder::{Folder, PACK, SIGN};
use crate::hazards::{ABLE, UPDATABLE, check, packed};

const POOL: &str = "CONFIG_DMA_RESTRICTED_POOL";
const DRIVER: &str = "CONFIG_ARM_PKVM_GUEST";
pub const BOTH: &str = "CONFIG_DMA_RESTRICTED_POOL=y\nCONFIG_ARM_PKVM_GUEST=y\n";

/// Signs the sample kernel with the banner of `release` and with `more` in it.
fn sign_linux(folder: &Folder, release: &str, more: &[u8]) {
    let banner = format!("Linux version {release} (a@b) (gcc 14.2.0) #1\n\0");
    folder
        .write("kernel", &[&vector("guest/kernel-unsigned.bin"), banner.as_bytes(), more].concat());
    folder.run(&format!("{SIGN} {UPDATABLE} --cmdline init_on_alloc=1 -o guest"));
}

pub fn config(version: &str, lines: &str) -> String {
    format!("#\n# Linux/arm64 {version} Kernel Configuration\n#\nCONFIG_ARM64=y\n{lines}")
}

pub fn embedded(config: &str) -> Vec<u8> {
    [&b"IKCFG_ST"[..], &filter(&["gzip", "-c"], config.as_bytes()), b"IKCFG_ED"].concat()
}

/// Demands this finding, and the one warning that belongs to it. Returns all of the facts.
#[track_caller]
fn assert_finds(
    folder: &Folder,
    flags: &str,
    source: &str,
    able: Option<bool>,
    missing: &[&str],
) -> Value {
    let facts = folder.json(&check(flags));
    let expected = json!({ "able": able, "missing": missing, "source": source });
    assert_eq!(facts["linux"]["protected_dma"], expected, "{facts:#}");
    let (code, texts) = match able {
        Some(true) => (None, vec![]),
        Some(false) => {
            (Some("no-protected-dma"), [&["`./x kernel`", "docs/kernel.md"], missing].concat())
        }
        None => (Some("unchecked"), vec!["cannot tell", "--kernel-config"]),
    };
    assert!(
        facts["error"].is_null() && facts["warning_codes"] == json!(code.as_slice()),
        "{facts:#}"
    );
    assert!(
        texts.iter().all(|it| facts["warnings"][0].as_str().unwrap().contains(it)),
        "{facts:#}"
    );
    facts
}

#[test]
fn debian_s_kernels_lack_both_options_by_their_strings_as_by_their_configurations() {
    let mut other = None::<Vec<u8>>;
    for package in [
        ["linux-image-cloud-arm64", "bookworm"],
        ["linux-image-cloud-arm64", "trixie"],
        ["linux-image-arm64", "trixie-backports"],
    ] {
        let folder = packed();
        symlink(debian(&package), folder.0.path().join("linux")).unwrap();
        folder.shell("cp $(find linux/ -name config -o -name 'config-[0-9]*') config");
        folder.run(&format!("sign --key key --kernel linux/Image {UPDATABLE} -o guest"));
        let facts = assert_finds(&folder, "", "strings", Some(false), &[POOL, DRIVER]);
        let release =
            folder.shell("printf %s $(basename $(find linux/ -path '*lib/modules/*' -prune))");
        assert_eq!(facts["linux"]["release"], *String::from_utf8(release).unwrap());
        let flag = "--kernel-config config";
        assert_finds(&folder, flag, "kernel-config", Some(false), &[POOL, DRIVER]);
        if let Some(other) = other.replace(folder.read("config")) {
            folder.write("config", &other);
            let (warned, refused) =
                ("no-protected-dma: by its strings", "wrong-input: config cannot");
            assert_warns_and_refuses(&folder, &check(flag), &[warned], &[refused]);
        }
    }
}

#[test]
fn strings_tell_what_they_can() {
    let folder = packed();
    let (pool, names) = ("restricted-dma-pool\0", "arch/arm64/mm/mem_encrypt.c\0");
    for (release, strings, able, missing) in [
        ("6.12.9", ABLE.into(), Some(true), &[][..]),
        ("6.12.9", pool.into(), None, &[]),
        ("6.12.9", format!("{pool}{names}"), Some(false), &[DRIVER]),
        ("6.12.9", String::new(), Some(false), &[POOL]),
        ("6.6.9", pool.into(), Some(false), &[DRIVER]),
        ("6.6.9-android15", format!("{pool}{names}ioremap_guard\0"), Some(true), &[]),
        ("6.12.9-android16", format!("{pool}{names}ioremap_guard\0"), Some(false), &[DRIVER]),
        ("6.12.9", format!("{pool}IKCFG_ST\x1f no gzip IKCFG_ED"), None, &[]),
    ] {
        sign_linux(&folder, release, strings.as_bytes());
        assert_finds(&folder, "", "strings", able, missing);
    }
}

#[test]
fn an_embedded_configuration_goes_before_the_strings_and_a_file_before_both() {
    let folder = packed();
    // Android has no ARM_PKVM_GUEST before 6.12, and mainline no ARCH_HAS_MEM_ENCRYPT.
    let android = format!("{POOL}=y\nCONFIG_ARCH_HAS_MEM_ENCRYPT=y\n");
    for (version, lines, missing) in [
        ("6.12.9", BOTH.into(), &[][..]),
        ("6.12.9", format!("# {POOL} is not set\n{DRIVER}=y\n"), &[POOL]),
        ("6.12.9", format!("{BOTH}{DRIVER}=n\n"), &[DRIVER]),
        ("6.12.9", android.clone(), &[DRIVER]),
        ("6.1.9", android.clone(), &[]),
        ("6.1.9", format!("{POOL}=y\n"), &[DRIVER]),
    ] {
        let (lines, able) = (config(version, &lines), Some(missing.is_empty()));
        sign_linux(&folder, version, &[ABLE.as_bytes(), &embedded(&lines)].concat());
        assert_finds(&folder, "", "embedded", able, missing);
        sign_linux(&folder, version, &embedded(&config(version, "")));
        folder.write("config", lines.as_bytes());
        assert_finds(&folder, "--kernel-config config", "kernel-config", able, missing);
    }
    assert!(folder.run(&check("--kernel-config config")).contains("strings show no sign of it"));
}

#[test]
fn a_configuration_is_read_as_users_have_it() {
    let folder = packed();
    sign_linux(&folder, "6.12.9", b"restricted-dma-pool\0");
    folder.write("plain", config("6.12.9", BOTH).as_bytes());
    folder.write("fragment", BOTH.trim_end().as_bytes());
    folder.shell(
        r"gzip <plain >gzip && xz <plain >xz && sed 's/$/\r/' plain >crlf && gzip <crlf >crlf.gz
        printf '\357\273\277' | cat - fragment >bom && iconv -t UTF-16 <crlf >utf16
        head -c 40 gzip >cut && : >empty && sed s/arm64/x86/ plain >x86 && cat kernel plain >binary
        head -c 17M /dev/zero | gzip -1 >bomb",
    );
    for name in ["plain", "fragment", "gzip", "xz", "crlf", "crlf.gz", "bom", "utf16"] {
        assert_finds(&folder, &format!("--kernel-config {name}"), "kernel-config", Some(true), &[]);
    }
    for (name, message) in [
        ("absent", "kernel configuration absent: No such file"),
        ("key", "kernel configuration key: it is a key or a certificate, not a kernel"),
        ("empty", "it is no kernel configuration"),
        ("binary", "not a kernel configuration"),
        ("cut", "it is cut short"),
        ("x86", "it is for x86, not for arm64"),
        ("bomb", "the limit of 16 MiB"),
        ("plain --out-dtb plain", "plain"),
    ] {
        folder.fails(1, &check(&format!("--kernel-config {name}")), message);
    }
}

#[test]
fn a_configuration_is_held_against_the_release() {
    let debian = "6.1.0-50-arm64 (gcc 12.2.0) #1 SMP Debian 6.1.176-1 (2026-07-02)";
    for (banner, version, suffix, fits) in [
        (debian, "6.1.176", "", true),
        (debian, "6.1.17", "", false),
        (debian, "12.2.0", "", false),
        (debian, "6.1.176", "-own", false),
        ("6.12.9-own #1", "6.12.9", "-own", true),
        ("6.12.9-own #1", "6.12.90", "-own", false),
        ("6.12.9-own #1", "6.12.0", "-own", false),
        ("6.13-rc7-arm64 #1", "6.13.0-rc7", "", true),
        ("6.8.5-301.fc40.aarch64 #1", "6.8.5-301.fc40.aarch64", "", true),
    ] {
        let text = config(version, &format!("CONFIG_LOCALVERSION=\"{suffix}\""));
        let found = Banner::find(format!("Linux version {banner}").as_bytes()).unwrap();
        let other = KernelConfig::parse(text.as_bytes()).unwrap().other_release_than(&found);
        assert_eq!(other, (!fits).then(|| format!("{version}{suffix}")), "{banner}");
    }
}

#[test]
fn only_linux_on_a_crosvm_image_is_judged_and_only_one_with_a_disk_is_refused() {
    let folder = packed();
    folder.run(&format!("{SIGN} {UPDATABLE} -o guest"));
    assert_warns(&folder, &check(""), &[]);
    assert_eq!(folder.json(&check("")).get("linux"), None);

    sign_linux(&folder, "6.12.9", b"");
    assert_warns(&folder, &check(""), &["no-protected-dma"]);
    assert_refuses(&folder, &check("--disk initrd"), &["no-protected-dma"]);
    folder.run(&format!("{PACK} --platform qemu-virt -o image"));
    let facts = folder.json(&check("--strict"));
    assert_eq!([&facts["linux"], &facts["error"]], [&json!({ "release": "6.12.9" }), &Value::Null]);
}
