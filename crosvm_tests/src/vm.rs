//! Describes one boot, and runs it. The image is put together here and not by `pack`, so that a
//! test can make an image that `pack` would refuse.

use std::ffi::OsString;
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs, iter};

use avb::HashAlgorithm;
use avb::sign::{Builder, SigningKey, append_footer};
use config_header::Entry;
use dtbo_apply::Tree;
use pvmfw_core::{Feature, Platform, Slot};
use test_support::{repository, root_overlay, vector};

use crate::{HYPERVISOR, Outcome, Prediction, Stub, firmware};

/// Ends a boot that hangs. No test passes or fails by how long a boot takes.
pub(crate) const TIMEOUT_SECONDS: &str = "600";

/// The inputs of a boot. As [`Vm::new`] makes them, the boot succeeds.
#[derive(Clone, Debug)]
pub struct Vm {
    tool: &'static str,
    /// pvmfw.bin.
    pub binary: Vec<u8>,
    /// The config data, which follows pvmfw.bin at the next page.
    pub config: Vec<u8>,
    /// The signed kernel.
    pub kernel: Vec<u8>,
    /// The initrd.
    pub initrd: Option<Vec<u8>>,
    /// The guest's RAM in MiB.
    pub memory: u64,
    /// The `PATH` on which the tool looks for QEMU, in place of the test's own.
    pub path: Option<OsString>,
    tree: Option<u64>,
    host_overlays: Vec<Vec<u8>>,
    loads: Vec<(u64, Vec<u8>)>,
    arguments: Vec<String>,
    qemu_arguments: Vec<String>,
}

impl Vm {
    /// A VM with a guest from the test vectors, which only powers off, with deferred rollback
    /// protection.
    pub fn new(tool: &'static str) -> Self {
        let vm = Self {
            tool,
            binary: firmware::BINARY.into(),
            config: vec![],
            kernel: vector("guest/sha256-rsa4096.img"),
            initrd: None,
            memory: 64,
            path: None,
            tree: None,
            host_overlays: vec![vector("guest/host.dtbo")],
            loads: vec![],
            arguments: vec![],
            qemu_arguments: vec![],
        };
        vm.slot(Platform::QemuVirt, &vector("keys/rsa4096.avbpubkey")).blobs(&[])
    }

    /// Writes the platform and the trusted key into the firmware's slot.
    pub fn slot(mut self, platform: Platform, key: &[u8]) -> Self {
        Slot::new(platform, key).write(&mut self.binary).unwrap();
        self
    }

    /// Writes config data with these blobs, and with the sample handover unless one of them is a
    /// handover.
    pub fn blobs(self, blobs: &[(Entry, &[u8])]) -> Self {
        let handover = vector("dice/ed25519-normal.bcc");
        let sample = config_header::Builder::new(&handover);
        let config = blobs.iter().fold(sample, |all, &(entry, blob)| all.blob(entry, blob));
        Self { config: config.build().unwrap(), ..self }
    }

    /// Signs and boots `kernel`.
    pub fn guest(self, kernel: &[u8], initrd: Option<&[u8]>) -> Self {
        let signed = sign(kernel, HashAlgorithm::Sha256, |vbmeta| {
            initrd
                .into_iter()
                .fold(vbmeta, |vbmeta, initrd| vbmeta.hash("initrd_normal", b"", initrd))
        });
        Self { kernel: signed, initrd: initrd.map(Vec::from), ..self }
    }

    /// Merges device tree source into the root of the host's tree.
    pub fn host(self, content: &str) -> Self {
        self.host_overlay(root_overlay(content))
    }

    /// Applies an overlay to the host's tree.
    pub fn host_overlay(mut self, overlay: Vec<u8>) -> Self {
        self.host_overlays.push(overlay);
        self
    }

    /// Leaves the host's tree as `run` makes it.
    pub fn without_host_overlays(self) -> Self {
        Self { host_overlays: vec![], ..self }
    }

    /// Has the firmware boot as it would under crosvm, with `tree` at `address`. The address of
    /// crosvm's UART is flash in QEMU, so the firmware's console shows nothing.
    pub fn under_crosvm(mut self, address: u64, mut tree: Tree) -> Self {
        self.describe_guest(&mut tree, 0);
        self.tree = Some(address);
        self.load(address, &tree.to_bytes().unwrap())
            .enter(Stub { platform: Platform::Crosvm, ..Stub::with_tree(address) })
    }

    /// Makes one of crosvm's trees fit this guest, with its kernel at the start of RAM.
    pub fn describe_guest(&self, tree: &mut Tree, initrd_address: u64) {
        for overlay in &self.host_overlays {
            tree.apply(&Tree::parse(overlay).unwrap()).unwrap();
        }
        let config =
            tree.node_mut("/config").unwrap().set_u64s("kernel-address", &[linker::RAM_START]);
        config.set_u32("kernel-size", self.kernel.len() as u32);
        let (chosen, [start, end]) =
            (tree.node_mut("/chosen").unwrap(), ["linux,initrd-start", "linux,initrd-end"]);
        match &self.initrd {
            Some(initrd) => chosen
                .set_u64s(start, &[initrd_address])
                .set_u64s(end, &[initrd_address + initrd.len() as u64]),
            None => chosen.remove_property(start).remove_property(end),
        };
    }

    /// Puts more bytes into the VM's memory.
    pub fn load(mut self, address: u64, bytes: &[u8]) -> Self {
        self.loads.push((address, bytes.into()));
        self
    }

    /// Enters the firmware through `stub`.
    pub fn enter(self, stub: Stub) -> Self {
        self.load(Stub::ADDRESS, &stub.code())
            .qemu(&format!("-device loader,cpu-num=0,addr={}", Stub::ADDRESS))
    }

    /// Runs the firmware over [`HYPERVISOR`], with these properties as that model's settings.
    pub fn over_model(self, settings: &str) -> Self {
        /// Where `testing/guests/build.rs` links it.
        const MODEL: u64 = 0x4200_0000;
        // With EL2, QEMU describes a machine for a host, not for a guest.
        let as_guest =
            r#"psci { method = "hvc"; }; timer { interrupts = <1 13 4 1 14 4 1 11 4 1 10 4>; };"#;
        let stub = Stub { entry: MODEL, ..Stub::with_tree(self.tree_address()) };
        let vm = self.host(&format!("{as_guest} model {{ {settings} }};"));
        vm.qemu("-machine virtualization=on").load(MODEL, HYPERVISOR).enter(stub)
    }

    /// Adds arguments for `run`.
    pub fn arguments(mut self, arguments: &[&str]) -> Self {
        self.arguments.extend(arguments.iter().map(|&argument| argument.into()));
        self
    }

    /// Adds arguments for QEMU.
    pub fn qemu(mut self, arguments: &str) -> Self {
        self.qemu_arguments.extend(arguments.split(' ').map(String::from));
        self
    }

    /// Makes each instruction take one nanosecond of the guest's time.
    pub fn counting_instructions(self) -> Self {
        self.qemu("-icount shift=0,sleep=off")
    }

    /// Jumps straight to the kernel, to test a guest without the firmware. `run` passes the
    /// kernel's address in x1.
    pub fn without_firmware(mut self, kernel: &[u8]) -> Self {
        const BR_X1: u32 = 0xd61f_0020;
        self.binary[..4].copy_from_slice(&BR_X1.to_le_bytes());
        Self { kernel: kernel.into(), ..self }
    }

    /// The address of the device tree in the VM.
    pub fn tree_address(&self) -> u64 {
        self.tree.unwrap_or(linker::RAM_START + ((self.memory - 2) << 20))
    }

    /// The firmware and its config data.
    pub fn image(&self) -> Vec<u8> {
        let mut image = self.binary.clone();
        image.resize(config_header::offset_after(image.len() as u32) as usize, 0);
        [image, self.config.clone()].concat()
    }

    /// The tool's command `name`, which is `run` or `check`, with this boot's files in `folder`.
    fn command(&self, name: &str, folder: &Path) -> Command {
        let file = |name: &str, bytes: &[u8]| put(folder, name, bytes);
        let mut tool = Command::new("timeout");
        tool.current_dir(folder).stdin(Stdio::null()).args([TIMEOUT_SECONDS, self.tool, name]);
        tool.args(["--allow", "published-key"]);
        tool.envs(self.path.iter().map(|path| ("PATH", path)));
        tool.args(["--image", &file("image", &self.image())]);
        tool.args(["--kernel", &file("kernel", &self.kernel)]);
        tool.args(self.initrd.iter().flat_map(|bytes| ["--initrd".into(), file("initrd", bytes)]));
        for (index, overlay) in self.host_overlays.iter().enumerate() {
            tool.args(["--overlay", &file(&format!("overlay{index}"), overlay)]);
        }
        tool.args(["--memory", &self.memory.to_string()]).args(&self.arguments);
        tool
    }

    /// What `check` says of this boot, with `tree` as the host's tree, or else with the one that
    /// `run` would make.
    pub fn check(&self, tree: Option<&Tree>) -> Prediction {
        let folder = tempfile::tempdir().unwrap();
        let mut check = self.command("check", folder.path());
        if let Some(tree) = tree {
            check.args(["--dtb", &put(folder.path(), "tree", &tree.to_bytes().unwrap())]);
        }
        let prediction = Prediction::new(check, folder.path());
        let is_old = Slot::has_feature(&self.binary, Feature::MeasuredSalts).is_ok_and(|has| !has);
        if is_old { prediction.for_older_firmware() } else { prediction }
    }

    /// Runs the boot, and demands that `check` foretold it.
    #[track_caller]
    pub fn run_as_checked(&self) -> Outcome {
        let (prediction, outcome) = (self.check(None), self.run());
        prediction.assert_true_of(&outcome);
        outcome
    }

    /// Runs the boot under the plugin `testing/cache_model`, and returns the plugin's report too.
    /// The name of the report's file is put behind `arguments`.
    pub fn run_with_plugin(mut self, arguments: &str) -> (Outcome, String) {
        let folder = tempfile::tempdir().unwrap();
        let report = folder.path().join("report");
        // A space or a comma in the repository's path would split QEMU's option.
        let plugin = folder.path().join("plugin.so");
        let built = env::current_exe().unwrap().with_file_name("libcache_model.so");
        std::os::unix::fs::symlink(built, &plugin).unwrap();

        let (newer_qemu, path) =
            (repository("testing/cache_model/bin"), env::var_os("PATH").unwrap());
        self.path =
            Some(env::join_paths(iter::once(newer_qemu).chain(env::split_paths(&path))).unwrap());
        let option = format!("-plugin {},{arguments}{}", plugin.display(), report.display());
        let outcome = self.qemu(&option).run();
        let report =
            fs::read_to_string(report).unwrap_or_else(|error| panic!("{error}: {outcome:?}"));
        (outcome, report)
    }

    /// Runs the boot to its end.
    pub fn run(&self) -> Outcome {
        let folder = tempfile::tempdir().unwrap();
        let mut run = self.command("run", folder.path());
        run.arg("--");
        let ram = format!(
            "memory-backend-file,id=ram,share=on,mem-path=ram,size={}M",
            1024 + self.memory
        );
        run.args(["-object", &ram, "-machine", "memory-backend=ram"]).args(&self.qemu_arguments);
        for (address, bytes) in &self.loads {
            let name = put(folder.path(), &format!("load{address:x}"), bytes);
            run.args(["-device", &format!("loader,force-raw=on,addr={address},file={name}")]);
        }
        let output = run.output().unwrap();
        Outcome::new(output, fs::File::open(folder.path().join("ram")).ok(), self.tree_address())
    }
}

fn put(folder: &Path, name: &str, bytes: &[u8]) -> String {
    fs::write(folder.join(name), bytes).unwrap();
    name.into()
}

/// Signs `kernel` with `keys/rsa4096.pem`, and with whatever `describe` adds.
pub fn sign(
    kernel: &[u8],
    hash: HashAlgorithm,
    describe: impl FnOnce(&mut Builder) -> &mut Builder,
) -> Vec<u8> {
    sign_with("rsa4096", kernel, hash, describe)
}

/// Like [`sign`], with the key of this name in `keys/`.
pub fn sign_with(
    key: &str,
    kernel: &[u8],
    hash: HashAlgorithm,
    describe: impl FnOnce(&mut Builder) -> &mut Builder,
) -> Vec<u8> {
    let key = SigningKey::parse(&vector(&format!("keys/{key}.pem"))).unwrap();
    let vbmeta = describe(Builder::new(hash).hash("boot", b"", kernel)).sign(&key).unwrap();
    let mut signed = kernel.to_vec();
    append_footer(&mut signed, &vbmeta);
    signed
}
