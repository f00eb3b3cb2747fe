//! What becomes of the thing that an output's path named before.

use serde_json::json;
use test_support::vector;

use crate::concerns::assert_warns;
use crate::folder::{self, IN_PLACE, PACK, SIGN, TO_A_COPY, Without};

#[test]
fn bcc_new_keeps_every_earlier_device_secret_and_says_where() {
    let folder = folder::new();
    assert_eq!(folder.json("bcc new -o out")["warnings"], json!([]));
    folder.write("out.old-2", b"the user's own");
    for name in ["out.old-1", "out.old-3"] {
        let old = folder.read("out");
        let facts = folder.json("bcc new -o out");
        assert!(folder.read(name) == old && folder.read("out") != old);
        let path = folder.0.path().canonicalize().unwrap().join(name);
        assert_eq!(facts["kept"], json!([path]));
        assert!(facts["warnings"][0].as_str().unwrap().contains(name), "{facts}");
        assert_eq!([folder.mode(name), folder.mode("out")], [0o600; 2]);
    }
    assert_eq!(folder.read("out.old-2"), b"the user's own");
}

#[test]
fn no_output_destroys_a_handover_a_private_key_or_an_instance_disk() {
    let folder = folder::new();
    folder.write("instance", &vector("frozen/instance-1.img"));
    folder.shell(
        "pvmfw-tool bcc new -o device && head -c 80 device >damaged
        openssl pkey -in key -outform DER -out der
        openssl pkcs8 -topk8 -in key -passout pass:x -outform DER -out encrypted
        openssl genpkey -algorithm ed25519 -out other-kind",
    );
    let commands = [
        format!("{SIGN} -o"),
        format!("{SIGN} -o guest --rootfs initrd --out-rootfs"),
        "bcc extend bcc --name next --code kernel -o".into(),
        "bcc export bcc -o".into(),
        format!("{PACK} -o"),
    ];
    for name in ["device", "damaged", "key", "der", "encrypted", "other-kind", "instance"] {
        for command in &commands {
            folder.shell(&format!("rm -f out* && cp {name} out"));
            assert!(folder.run(&format!("{command} out")).contains("is kept as"), "{name}");
            assert!(folder.read("out.old-1") == folder.read(name), "{name}: {command}");
        }
    }
}

#[test]
fn a_secret_in_any_form_is_kept_and_so_is_what_someone_wrote() {
    let folder = folder::with_own_key();
    folder.write("data-disk", &vector("frozen/disk-1.img"));
    folder.write("device.tar.xz", &vector("frozen/device-2.tar.xz"));
    folder.write("config", &vector("frozen/device-2.config"));
    folder.write("policy", &vector("frozen/policy-1.toml"));
    folder.write("ml-dsa", &vector("keys/mldsa65.pem"));
    folder.shell(
        r#"tar -xf device.tar.xz --strip-components 1 d/fuses d/secure-element
        od -An -v -tx1 bcc >hex && base64 bcc >base64 && basenc --base64url -w0 bcc >url
        iconv -t UTF-16 hex >utf16 && grep -v -e ----- ml-dsa | base64 -d >ml-dsa.der
        openssl genpkey -algorithm ec -pkeyopt ec_paramgen_curve:P-256 -outform der -out sec1
        openssl pkcs8 -topk8 -nocrypt -inform der -in sec1 -outform der -out pkcs8
        openssl pkcs8 -topk8 -inform der -in sec1 -passout pass:x -outform der -out encrypted
        openssl genpkey -algorithm ed25519 -outform der -out ed25519
        openssl pkcs12 -export -nocerts -inkey key -passout pass:x -out pkcs12
        pvmfw-tool pack --avb-key key --bcc bcc -o image && pvmfw-tool pack foreign kernel bcc
        mkbootimg --header_version 3 --kernel image -o partition
        echo '/dts-v1/; / { };' >source && echo '/include/ "source"' >board && echo '&bus { a; };' >part
        printf '[[minimum]]\nname = "web"\nindex = 2\n' >minimum
        sed 's/^\[\[\(.*\)]]/[[ \1 ]]/' policy >spaced && echo 'device = [ { root = "" } ]' >inline
        pvmfw-tool bcc export bcc -o second && cat bcc >>second && printf '\0\n' | cat - key >behind-nul
        od -An -v -N64 -tx1 /dev/urandom | tr -d ' \n' >id
        truncate -s 4M phone && sgdisk --new 1 --change-name 1:misc phone"#,
    );
    for (names, what) in [
        ("hex base64 url utf16 second", "a handover"),
        ("sec1 pkcs8 encrypted ed25519 pkcs12 ml-dsa.der behind-nul", "a private key"),
        ("image foreign partition config", "an image with its own secrets"),
        ("fuses", "a device's fuses"),
        ("secure-element", "a device's secure element"),
        ("data-disk", "a data disk"),
        ("source board part", "a tree's source"),
        ("policy minimum spaced inline", "a policy"),
        ("id", "an instance ID"),
        ("phone", "a device's disk"),
    ] {
        for name in names.split(' ') {
            let (old, kept) = (folder.read(name), format!("file-kept: {name} held {what}"));
            assert_warns(&folder, &format!("bcc export bcc -o {name}"), &[&kept]);
            assert!(folder.read(&format!("{name}.old-1")) == old, "{name}");
        }
    }
}

#[test]
fn an_image_is_kept_if_the_new_one_lacks_its_handover_or_its_blobs() {
    let folder = folder::new();
    folder.run("bcc new -o other");
    let pack = |bcc, blob| format!("pack --avb-key key --bcc {bcc} --reserved-memory a:b:{blob}");
    let mut old = folder.make(&pack("bcc", "initrd"));
    for (bcc, blob, is_kept) in
        [("bcc", "initrd", false), ("other", "initrd", true), ("other", "dtbo", true)]
    {
        let new = folder.without("out.old-1").make(&pack(bcc, blob));
        let kept = std::fs::read(folder.0.path().join("out.old-1")).ok();
        assert!(kept == is_kept.then_some(old), "{bcc} {blob}");
        old = new;
    }
}

#[test]
fn what_can_be_made_again_is_simply_replaced() {
    let folder = folder::new();
    folder.shell("openssl pkey -in key -pubout -out image && tar -cf disk kernel");
    for command in [
        format!("{SIGN} --rootfs initrd --out-rootfs disk -o image"),
        "bcc extend bcc --name first --code kernel -o out".into(),
        "pack --avb-key key --bcc out -o image".into(),
        "pack --avb-key key --bcc out --dtbo dtbo -o image".into(),
        "bcc extend bcc --name second --code initrd -o out".into(),
        "pack --avb-key key --bcc out --dtbo dtbo -o image".into(),
    ] {
        assert_eq!(folder.json(&command)["kept"], json!([]), "{command}");
    }
    assert_eq!(folder.shell("ls -A"), b"bcc\ndisk\ndtbo\nimage\ninitrd\nkernel\nkey\nout\n");
    // A parent cannot be made again from its child.
    folder.run("bcc extend out --name third --code kernel -o bcc");
    assert_eq!(folder.read("bcc.old-1"), vector("dice/ed25519-normal.bcc"));
}

/// Links of the test's own stand for /dev/stdout and its like, which a fault could replace.
#[test]
fn an_output_to_a_descriptor_is_added_to_what_is_there() {
    let folder = folder::with_own_key();
    folder.run(&format!("{SIGN} -o guest --rootfs initrd --out-rootfs disk"));
    folder.shell(&format!(
        "ln -s /proc/self/fd/1 stdout && ln -s /proc/self/fd fd && ln -s stdout indirect
        export='pvmfw-tool bcc export bcc -o' && $export chain
        echo first >log
        $export stdout >>log
        $export fd/7 7>>log
        {{ echo first; cat chain chain; }} | cmp - log
        {{ $export stdout; echo between; $export indirect; echo last; }} >log
        {{ cat chain; echo between; cat chain; echo last; }} | cmp - log
        test -L stdout && test -L indirect
        pvmfw-tool {SIGN} -o guest --rootfs initrd --out-rootfs stdout >log
        cmp log disk
        umask 022 && pvmfw-tool bcc new -o stdout >secret",
    ));
    assert_eq!(folder.mode("secret"), 0o600);
    folder.fails(1, "bcc export bcc -o fd/77", "that descriptor is not open");
    folder.shell("! pvmfw-tool bcc export bcc -o fd/7 7<initrd");
    assert_eq!(folder.read("initrd"), b"an initrd");
}

#[test]
fn a_link_stays_even_if_it_leads_nowhere_yet() {
    let folder = folder::new();
    let signed = folder.make(SIGN);
    folder.shell("ln -s later link && ln -s circle circle");
    folder.run(&format!("{SIGN} -o link"));
    assert_eq!(folder.read("later"), signed);
    assert!(folder.json(&format!("{SIGN} -o circle"))["error"].is_string());
    folder.shell("test -L link && test -L circle");
}

#[test]
fn an_output_keeps_a_stricter_mode_and_never_a_wider_one() {
    let folder = folder::with_own_key();
    folder.shell(&format!(
        "umask 022 && cp kernel root && touch guest disk image open
        chmod 600 guest root && chmod 440 disk && chmod 400 image && chmod 777 open
        pvmfw-tool {TO_A_COPY} && pvmfw-tool {IN_PLACE}
        pvmfw-tool {PACK} -o image && pvmfw-tool {PACK} -o open"
    ));
    let modes = ["guest", "root", "disk", "image", "open"].map(|name| folder.mode(name));
    assert_eq!(modes, [0o600, 0o600, 0o440, 0o400, 0o600]);
}
