//! A place to run the tool in.

use std::fs;
use std::sync::LazyLock;

use avb::sign::SigningKey;
pub use test_support::Folder;
use test_support::{root_overlay, vector};

pub const TOOL: &str = env!("CARGO_BIN_EXE_pvmfw-tool");
pub const SIGN: &str = "sign --key key --kernel kernel";
/// Signs the root disk `root` where it is, or into the file `disk`.
pub const IN_PLACE: &str = concat!(
    "sign --key key --kernel kernel --initrd initrd -o guest ",
    "--rootfs root --out-rootfs root"
);
pub const TO_A_COPY: &str = concat!(
    "sign --key key --kernel kernel --initrd initrd -o guest ",
    "--rootfs root --out-rootfs disk"
);
pub const PACK: &str = "pack --avb-key key --bcc bcc";

/// A working folder with a key, a kernel, an initrd, a handover and an overlay in it.
pub fn new() -> Folder {
    fill(Folder::of(TOOL))
}

fn fill(folder: Folder) -> Folder {
    folder.write("key", &vector("keys/rsa2048.pem"));
    folder.write("kernel", &vector("guest/kernel-unsigned.bin"));
    folder.write("initrd", b"an initrd");
    folder.write("bcc", &vector("dice/ed25519-normal.bcc"));
    folder.write("dtbo", &root_overlay("extra;"));
    folder
}

/// Like [`new`], with a key that is not a published one, and with no `--allow`.
pub fn with_own_key() -> Folder {
    static KEY: LazyLock<SigningKey> = LazyLock::new(|| SigningKey::generate(2048).unwrap());
    let folder = fill(Folder::plain(TOOL));
    folder.write("key", KEY.to_pem().unwrap().as_bytes());
    folder
}

pub trait Without {
    /// Removes these files, if they are there. `sign` and `pack` hold a new output against an old one.
    fn without(&self, names: &str) -> &Self;
}

impl Without for Folder {
    fn without(&self, names: &str) -> &Self {
        names.split(' ').for_each(|name| drop(fs::remove_file(self.0.path().join(name))));
        self
    }
}
