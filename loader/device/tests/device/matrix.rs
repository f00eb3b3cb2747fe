//! The lock policy: each cell of the specification's matrix, with Debian's fastboot.

use loader_core::Cause;
use test_support::{Folder, Server};

use crate::fixture::{self, RELEASE, contents, on_disk, read};

pub struct Bench {
    pub folder: Folder,
    pub server: Server,
}

impl Bench {
    /// A device with user data, in fastboot. Its user has allowed unlocking.
    pub fn new(flags: &str) -> Self {
        let folder = fixture::device(&format!("--state {flags}"));
        on_disk(&folder, |drive| {
            ["userdata", "metadata"].map(|name| drive.write(name, 0, b"data").unwrap())
        });
        folder.run("allow-unlock d");
        Self { server: Server::start(&folder, "fastboot d --listen 127.0.0.1:0"), folder }
    }

    #[track_caller]
    pub fn allowed(&self, arguments: &str) -> String {
        self.server.fastboot(&self.folder, arguments).unwrap()
    }

    /// Demands this message, and that nothing is written.
    #[track_caller]
    pub fn refused(&self, arguments: &str, message: &str) {
        let before = contents(&self.folder);
        let text = self.server.fastboot(&self.folder, arguments).unwrap_err();
        assert!(text.contains(message) && contents(&self.folder) == before, "{arguments}: {text}");
    }

    fn has_data(&self) -> [bool; 2] {
        ["userdata", "metadata"].map(|name| read(&self.folder, name, 4) == b"data")
    }
}

fn flashes_anything(bench: Bench) {
    bench.allowed("flash boot images/recovery.img");
    assert_eq!(bench.folder.json("status d")["slots"]["a"]["successful"], false);
    crate::simulation::Device::load(&bench.folder).boot().is("a orange", "");
    bench.folder.write("calibration", b"cal");
    if bench.folder.json("status d")["state"] == "dev" {
        bench.allowed("flash persist calibration");
    } else {
        bench.refused("flash persist calibration", "denied while the device is unlocked");
        bench.refused("erase persist", "denied while the device is unlocked");
    }
}

fn flashes_its_own(bench: Bench) {
    let state = bench.folder.json("status d")["state"].as_str().unwrap().to_owned();
    bench.folder.write("images/system.img", &fixture::noise(9, 3 << 12));
    for (flag, name) in [
        (&*state, "own"),
        ("locked", "product"),
        (if state == "mfg" { "rma" } else { "mfg" }, "other"),
    ] {
        bench.folder.run(&format!("sign {RELEASE} --state {flag} -o {name}"));
    }
    for name in ["vbmeta", "boot", "recovery"] {
        for signer in ["product", "other"] {
            bench.refused(&format!("flash {name} {signer}/{name}.img"), "signed by another key");
        }
    }
    bench.refused("flash boot images/boot.img", "it has no signature");
    bench.refused("flash boot own/recovery.img", "does not match a signed digest for boot");
    bench.refused("flash bootloader own/boot.img", "only signed images are allowed");
    bench.refused(
        "flash system own/system.img",
        "not the image that the vbmeta on the device describes",
    );
    bench.refused("flash persist images/dtbo.img", "it has no signature");
    bench.folder.write("calibration", &fixture::signed("persist", b"cal", &state, |it| it));
    bench.allowed("flash persist calibration");
    for name in ["bootloader", "vbmeta", "boot", "system", "recovery"] {
        bench.allowed(&format!("flash {name} own/{name}.img"));
    }
    crate::simulation::Device::load(&bench.folder).boot().is("a green", "");
    flashes_what_its_vbmeta_covers(&bench, &state);
}

fn flashes_what_its_vbmeta_covers(bench: &Bench, state: &str) {
    let mut top = avb::sign::Builder::new(avb::HashAlgorithm::Sha256);
    top.chain("boot", 5, fixture::key("stranger").public_key()).hash("dtbo", b"", b"covered");
    bench.folder.write("top", &top.sign(fixture::key(state)).unwrap());
    bench.allowed("flash vbmeta top");
    let flash = |name: &str, image: &[u8]| {
        bench.folder.write("image", image);
        format!("flash {name} image")
    };
    let by = |name, signer| flash(name, &fixture::signed(name, b"other", signer, |it| it));
    bench.allowed(&by("boot", "stranger"));
    bench.refused(&by("boot", state), "signed by another key");
    bench.refused(&by("pvmfw", "stranger"), "signed by another key");
    bench.allowed(&flash("dtbo", b"covered"));
    bench.refused(&flash("dtbo", b"changed"), "it has no signature");
    bench.refused(&flash("pvmfw", b"covered"), "it has no signature");
}

fn flashes_nothing(bench: Bench) {
    bench.folder.run(&format!("sign {RELEASE} -o signed"));
    for arguments in [
        "flash boot_a signed/boot.img",
        "set_active b",
        "erase misc",
        "create-logical-partition a 1",
    ] {
        bench.refused(arguments, "denied while the device is locked");
    }
}

fn erases(bench: Bench) {
    bench.allowed("erase userdata");
    assert_eq!(bench.has_data(), [false, true]);
}

fn erases_nothing(bench: Bench) {
    bench.refused("erase userdata", "denied while the device is locked");
    bench.refused("erase userdata", &format!("code: {}", Cause::Denied.code()));
}

fn changes_state(bench: Bench, verb: &str, state: &str) {
    bench.allowed(&format!("oem {verb}"));
    assert!(bench.has_data() == [false; 2] && bench.folder.json("status d")["state"] == state);
}

fn unlocks(bench: Bench) {
    assert!(bench.allowed("flashing get_unlock_ability").contains("get_unlock_ability: 1"));
    changes_state(bench, "unlock", "unlocked");

    let folder = fixture::device("");
    let bench = Bench { server: Server::start(&folder, "fastboot d --listen 127.0.0.1:0"), folder };
    for spelling in ["oem", "flashing"] {
        bench.refused(&format!("{spelling} unlock"), "unlocking is not allowed");
    }
}

fn locks(bench: Bench) {
    changes_state(bench, "lock", "locked");
}

fn never_unlocks(bench: Bench) {
    ["oem unlock", "flashing unlock"].iter().for_each(|it| bench.refused(it, "does not apply"));
}

fn never_locks(bench: Bench) {
    ["oem lock", "flashing lock"].iter().for_each(|it| bench.refused(it, "does not apply"));
}

fn tells_all(bench: Bench) {
    let text = bench.allowed("getvar all");
    let expected = [
        "serialno:",
        "partition-size:boot_b:0x6000000",
        "has-slot:boot:yes",
        "has-slot:misc:no",
        "current-slot:a",
    ];
    assert!(expected.iter().all(|it| text.contains(it)), "{text}");
}

fn tells_little(bench: Bench) {
    let text = bench.allowed("getvar all");
    let mut names: Vec<_> =
        text.lines().filter_map(|it| it.strip_prefix("(bootloader) ")?.split(':').next()).collect();
    names.retain(|it| !it.starts_with("slot-"));
    assert_eq!(
        names,
        [
            "version",
            "product",
            "secure",
            "unlocked",
            "is-userspace",
            "max-download-size",
            "current-slot"
        ]
    );
    assert!(text.contains("unlocked:no") && text.contains("max-download-size:0x20000000"));
    bench.refused("getvar serialno", "while the device is locked");
}

fn reboots(bench: Bench) {
    bench.allowed("reboot bootloader");
    bench.allowed("reboot recovery");
    bench.server.finish();
    assert_eq!(bench.folder.json("status d")["next_boot"], "recovery");
}

macro_rules! matrix {
    ($($row:ident: $dev:ident $mfg:ident $locked:ident $unlocked:ident $rma:ident;)*) => {$(
        mod $row {
            matrix!(@cells dev $dev, mfg $mfg, locked $locked, unlocked $unlocked, rma $rma);
        }
    )*};
    (@cells $($state:ident $cell:ident),*) => {$(
        #[test]
        fn $state() {
            super::$cell(super::Bench::new(stringify!($state)));
        }
    )*};
}

matrix! {
    flash:          flashes_anything flashes_its_own flashes_nothing flashes_anything flashes_its_own;
    erase_userdata: erases           erases          erases_nothing  erases           erases;
    oem_unlock:     never_unlocks    never_unlocks   unlocks         never_unlocks    never_unlocks;
    oem_lock:       never_locks      never_locks     never_locks     locks            never_locks;
    getvar_all:     tells_all        tells_all       tells_little    tells_all        tells_all;
    reboot:         reboots          reboots         reboots         reboots          reboots;
}
