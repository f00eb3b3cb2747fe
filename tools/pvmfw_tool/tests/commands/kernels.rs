//! Kernels, as users have them.

use serde_json::json;

use crate::folder::{self, Folder, SIGN};

const PACKERS: [(&str, &str); 5] =
    [("gzip -n", "gzip"), ("zstd", "zstd"), ("lz4", "lz4"), ("lz4 -l", "lz4"), ("xz -0", "xz")];

/// With a kernel of more than one of lz4's blocks.
fn folder() -> Folder {
    let folder = folder::with_own_key();
    let mut kernel = folder.read("kernel");
    kernel.extend((0..9 << 20).map(|n: u32| (n >> 12) as u8));
    folder.write("kernel", &kernel);
    folder
}

fn zboot(name: &str, payload: &[u8]) -> Vec<u8> {
    let place = [4096, payload.len() as u32].map(u32::to_le_bytes);
    let mut file = [b"MZ\0\0zimg", place.as_flattened(), &[0; 8], name.as_bytes()].concat();
    file.resize(4096, 0);
    [&file, payload, b"the rest of the EFI program"].concat()
}

#[test]
fn a_compressed_kernel_signs_as_the_plain_one_does() {
    let folder = folder();
    let expected = folder.make(SIGN);
    let size = (folder.read("kernel").len() as u32).to_le_bytes();
    for (packer, name) in PACKERS {
        let packed = folder.shell(&format!("{packer} -c kernel"));
        for (file, layers) in [
            (packed.clone(), json!([name])),
            ([&packed[..], &size].concat(), json!([name])),
            (zboot(name, &packed), json!(["EFI zboot"])),
        ] {
            folder.write("form", &file);
            let facts = folder.json("sign --key key --kernel form -o out");
            assert_eq!((&facts["unpacked"], &facts["warnings"]), (&layers, &json!([])), "{facts}");
            assert!(folder.read("out") == expected, "{packer}");
        }
    }
    folder.shell("gzip -c out > form");
    assert!(folder.make("sign --key key --kernel form") == expected);
}

#[test]
fn a_compressed_kernel_that_is_damaged_is_refused() {
    let folder = folder();
    for (packer, name) in PACKERS {
        let mut packed = folder.shell(&format!("{packer} -c kernel"));
        let (size, message) = (packed.len(), format!("cannot be unpacked as {name}"));
        for kept in [9, size / 2, size - 1] {
            folder.write("form", &packed[..kept]);
            folder.fails(1, "sign --key key --kernel form -o out", &message);
        }
        // The legacy format has no checksum.
        if packer != "lz4 -l" {
            packed[size / 2] ^= 0x10;
            folder.write("form", &packed);
            folder.fails(1, "sign --key key --kernel form -o out", &message);
        }
    }
}

#[test]
fn unpacking_has_limits() {
    let folder = folder::new();
    folder.shell("head -c 513M /dev/zero | zstd > bomb");
    folder.fails(1, "sign --key key --kernel bomb -o out", "past the limit of 512 MiB");
    folder.shell("cp kernel deep; for n in $(seq 9); do gzip deep; mv deep.gz deep; done");
    folder.fails(1, "sign --key key --kernel deep -o out", "more than 8 layers");
}

#[test]
fn what_is_not_an_arm64_kernel_is_named() {
    let folder = folder::new();
    let at = |offset, magic: &[u8]| [&vec![1; offset], magic, &[0; 64]].concat();
    let elf = |machine| [&b"\x7fELF"[..], &[1; 14], &[machine, 0]].concat();
    for (file, message) in [
        (elf(0xb7), "an ELF file, not an arm64 kernel; use the Image"),
        (elf(0x3e), "an ELF file for x86"),
        (at(0x202, b"HdrS"), "an x86 kernel"),
        (at(0x24, b"\x18\x28\x6f\x01"), "a 32-bit Arm kernel"),
        (folder.read("key"), "a key or a certificate"),
        (folder.read("dtbo"), "a device tree"),
        (zboot("lzo", b"\x89LZO"), "compressed with \"lzo\""),
    ] {
        folder.write("form", &file);
        folder.fails(1, "sign --key key --kernel form -o out", message);
        folder.shell("gzip -f form");
        folder.fails(1, "sign --key key --kernel form.gz -o out", message);
    }
}
