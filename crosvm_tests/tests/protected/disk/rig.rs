//! Boots releases of one guest, which runs a script with `pvmfw-guest`.

use std::os::unix::fs::symlink;
use std::path::Path;

use crosvm_tests::{initramfs, linux_6_12};
use test_support::{Folder, vector};

/// The guest of `frozen/versioned-1.img`, but for its code and its rollback index.
const SIGN: &str = "sign --key key --updatable --name web -o signed";
const FILES: &str = "--image image --kernel signed --overlay host.dtbo";

/// Shell functions for the script. One boot has to serve several releases, so `become` puts another
/// release's handover in the place of the driver's.
const FUNCTIONS: &str = r#"
    become() { rm -f /dev/open-dice0; cp /$1.bcc /dev/open-dice0; }
    load() { for name; do insmod /$name.ko; done; }
    say() { echo "said $1: $2."; }
    disk() { step=$1; shift; word=$(pvmfw-guest disk "$@"); say $step "$word $?"; }
"#;

/// What a data disk needs of Debian's kernel, in an order in which `load` can take it.
pub const DEBIAN_S_MODULES: &str = "virtio_blk dm-mod dm-crypt dm-bufio async_tx xor-neon xor async_xor dm-integrity loop xts authenc";

pub struct Rig {
    pub folder: Folder,
    pub command_line: String,
    /// What the initramfs holds beside busybox.
    pub files: Vec<(String, Vec<u8>)>,
}

/// All that a guest has printed.
pub struct Console(pub String);

impl Rig {
    pub fn new(kernel: &Path) -> Self {
        let folder = Folder::of(crosvm_tests::tool!());
        symlink(kernel.join("Image"), folder.0.path().join("Image")).unwrap();
        for (name, source) in [
            ("key", "keys/rsa4096.pem"),
            ("bcc", "dice/ed25519-normal.bcc"),
            ("host.dtbo", "guest/host.dtbo"),
            ("tiny", "guest/kernel-unsigned.bin"),
        ] {
            folder.write(name, &vector(source));
        }
        folder.run("pack --avb-key key --platform qemu-virt --bcc bcc -o image");
        let guest =
            bare_build::for_linux("pvmfw_guest", "pvmfw-guest", crosvm_tests::build_folder!());
        let files = vec![("bin/pvmfw-guest".into(), guest.unwrap())];
        let mut rig = Self { folder, command_line: "loglevel=1".into(), files };
        rig.add_handover("frozen", vector("frozen/versioned-1.next.bcc"));
        rig
    }

    pub fn add_debian_s_modules(&mut self) {
        for name in DEBIAN_S_MODULES.split(' ') {
            let path = format!("$(find '{}' -name {name}.ko.xz)", linux_6_12().display());
            self.files
                .push((format!("{name}.ko"), self.folder.shell(&format!("xzcat \"{path}\""))));
        }
    }

    /// Lets the script `become` the guest that is signed with these flags.
    pub fn add_release(&mut self, name: &str, flags: &str) -> Vec<u8> {
        self.folder.shell("rm -f signed");
        self.folder.run(&format!("{SIGN} --kernel tiny {flags}"));
        self.folder.run(&format!("check {FILES} --out-bcc next"));
        self.add_handover(name, self.folder.read("next"));
        self.folder.read("next")
    }

    fn add_handover(&mut self, name: &str, mut page: Vec<u8>) {
        page.resize(4096, 0);
        self.files.push((format!("{name}.bcc"), page));
    }

    /// The flags of `run` for the file `disk`, with each read failing that touches this sector.
    pub fn disk_with_a_bad_sector(&self, sector: usize) -> &'static str {
        let rule = format!("event = \"read_aio\"\niotype = \"read\"\nsector = \"{sector}\"");
        self.folder.write("rule", format!("[inject-error]\n{rule}\n").as_bytes());
        "-- -drive if=none,id=it,format=raw,rerror=report,file=blkdebug:rule:disk \
         -device virtio-blk-pci,drive=it"
    }

    /// Boots the release with this rollback index. `flags` are for `run`.
    pub fn boot(&self, index: u64, script: &str, flags: &str) -> Console {
        let script = format!("{FUNCTIONS}{script}\nsay end yes");
        self.folder.write("initrd", &initramfs::build(&script, &self.files));
        let release = format!("--kernel Image --initrd initrd --rollback-index {index}");
        // In the kernel's log, `loglevel=1` would hide what the script says.
        let console = format!("--console full --cmdline '{}'", self.command_line);
        let tool = crosvm_tests::tool!();
        self.folder.shell(&format!(
            "rm -f signed; '{tool}' {SIGN} {release} {console} --allow published-key"
        ));
        let run =
            format!("timeout 3000 '{tool}' run {FILES} --initrd initrd --memory 256 {flags} 2>&1");
        let console = Console(String::from_utf8_lossy(&self.folder.shell(&run)).into());
        println!("{}", console.0);
        console.expect(&[("end", "yes")]);
        console
    }
}

impl Console {
    /// What the script said of `step`.
    #[track_caller]
    pub fn said(&self, step: &str) -> &str {
        let (_, rest) = self.0.split_once(&format!("said {step}: ")).expect(step);
        rest.lines().next().unwrap().trim_end().strip_suffix('.').unwrap()
    }

    #[track_caller]
    pub fn expect(&self, steps: &[(&str, &str)]) {
        for (step, expected) in steps {
            assert_eq!(self.said(step), *expected, "{step}");
        }
    }
}
