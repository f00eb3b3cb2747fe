//! A file that holds more than one thing is read whole, or is refused.

use test_support::{dtc, root_overlay, vector};

use crate::concerns::{assert_refuses, assert_warns};
use crate::folder::{self, SIGN};

#[test]
fn what_lies_behind_a_tree_is_refused_unless_it_is_padding() {
    let folder = folder::new();
    let [one, two] = ["one;", "two;"].map(root_overlay);
    folder.write("base", &dtc("/ { };"));
    folder.write("two", &two);
    for (rest, refused) in [
        (two.clone(), &["input-left-out: has 2 trees end to end"][..]),
        ([&[0; 7][..], &two].concat(), &["input-left-out: name one, as both:0 to both:1"]),
        (two[..50].into(), &["input-left-out: 50 bytes behind the tree"]),
        (vec![0; 4096], &[]),
    ] {
        folder.write("both", &[&one[..], &rest].concat());
        assert_refuses(&folder, "overlay base both -o out", refused);
        assert_refuses(&folder, "pack --avb-key key --bcc bcc --dtbo both -o image", refused);
        assert_warns(&folder, "inspect both", refused);
        assert_warns(&folder, "overlay base both:0 -o out", &[]);
    }
    folder.write("both", &[one, two].concat());
    assert_eq!(folder.make("overlay base both:1"), folder.make("overlay base two"));
    assert_refuses(&folder, "overlay two two -o out", &["wrong-input: two is an overlay"]);
}

#[test]
fn one_of_several_chains_or_handovers_must_be_named() {
    let folder = folder::new();
    folder.shell(
        "pvmfw-tool bcc new -o other && cp bcc page && truncate -s 4096 page && cat page other >handovers
        pvmfw-tool bcc export bcc -o first && pvmfw-tool bcc export other -o second
        cat first second >chains && base64 chains >base64 && head -c 40 second | cat first - >cut",
    );
    for name in ["chains", "base64", "handovers"] {
        let advice = format!("it has 2 entries; name one, as {name}:0 to {name}:1");
        folder.fails(1, &format!("bcc verify {name}"), &advice);
        for (number, chain) in ["first", "second"].into_iter().enumerate() {
            assert_eq!(folder.make(&format!("bcc export {name}:{number}")), folder.read(chain));
        }
    }
    let pack = "pack --avb-key key --bcc";
    folder.fails(1, &format!("{pack} handovers -o image"), "it has 2 entries");
    assert!(folder.make(&format!("{pack} handovers:1")) == folder.make(&format!("{pack} other")));
    assert!(folder.make(&format!("{pack} page")) == folder.make(&format!("{pack} bcc")));
    assert_refuses(&folder, "bcc verify cut", &["input-left-out: its last 40 bytes"]);
}

#[test]
fn a_second_key_in_a_file_is_refused() {
    let folder = folder::new();
    folder.write("other", &vector("keys/rsa4096.pem"));
    folder.shell(
        "cat key other >keys; { openssl req -x509 -key key -subj /CN=test; cat key; } >pair",
    );
    for call in ["pack --bcc bcc -o image --avb-key", "sign --kernel kernel -o guest --key"] {
        assert_refuses(&folder, &format!("{call} keys"), &["input-left-out: holds several keys"]);
        assert_warns(&folder, &format!("{call} pair"), &[]);
    }
}

#[test]
fn a_compressed_stream_behind_the_first_is_read_or_refused() {
    let (folder, sign) = (folder::new(), "sign --key key --kernel both -o out");
    let expected = folder.make(SIGN);
    folder.shell("head -c 4096 kernel >start && tail -c +4097 kernel >end");
    for (first, second) in [("gzip", "gzip"), ("zstd", "zstd"), ("xz", "xz"), ("lz4", "lz4")] {
        folder.shell(&format!("{{ {first} -c start; {second} -c end; }} >both"));
        assert_warns(&folder, sign, &[]);
        assert!(folder.read("out") == expected, "{first}");
    }
    for (first, rest) in [("gzip", "zstd -c end"), ("zstd", "gzip -c end"), ("xz", "echo more")] {
        folder.shell(&format!("{{ {first} -c kernel; {rest}; }} >both"));
        assert_refuses(&folder, sign, &[&format!("input-left-out: behind the {first} data")]);
    }
}
