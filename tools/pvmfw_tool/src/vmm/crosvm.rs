//! Runs an image under crosvm, on an arm64 host. crosvm lays out the memory and writes the tree.

use std::fs;
use std::path::{self, Path};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use file_formats::tree;
use files::{MIB, REPORT, Scratch};
use processes::console;
use processes::errors::{self, Errors};
use qemu::Stop;

use super::ending::reason_named;
use super::layout::Layout;
use super::{Ending, Launch};

/// crosvm's exit status after a reset, under `--extended-status`. Without that flag it is 0.
const STATUS_RESET: i32 = 32;
const MISSING: &str = "is not on the PATH; it needs an arm64 host with KVM";

pub fn run(launch: &Launch<'_>, protected: bool) -> Result<Ending> {
    let &Launch { flags, limit, extra, .. } = launch;
    let memory = Layout::new(flags)?.memory / MIB;
    let folder = Scratch::new()?;
    let [untrusted, failure] = ["untrusted", "failure"].map(|name| folder.path.join(name));

    let mut crosvm = Command::new("crosvm");
    crosvm.args(["--no-syslog", "--extended-status", "run"]);
    crosvm.arg(if protected {
        "--protected-vm-with-firmware"
    } else {
        "--unprotected-vm-with-firmware"
    });
    crosvm.arg(path::absolute(&flags.image)?);
    crosvm.args(["--mem", &memory.to_string(), "--cpus", &flags.cpus.to_string()]);
    crosvm.args(["--serial", &option("type=file,num=2,path=", &failure)?]);
    if let Some(initrd) = &flags.initrd {
        crosvm.arg("--initrd").arg(path::absolute(initrd)?);
    }
    crosvm.args(flags.append.iter().flat_map(|text| ["--params", text]));
    for disk in &flags.disks {
        let prefix = if qemu::is_read_only(disk) { "ro=true,path=" } else { "path=" };
        crosvm.args(["--block", &option(prefix, disk)?]);
    }
    if flags.instance_id.is_some() {
        fs::write(&untrusted, tree::root_overlay(|root| flags.write_untrusted(root))?)?;
        crosvm.args(["--device-tree-overlay", &option("path=", &untrusted)?]);
    }
    for (index, overlay) in flags.overlays.iter().enumerate() {
        let compiled = folder.path.join(format!("overlay{index}"));
        fs::write(&compiled, tree::read_overlay(overlay)?.1)?;
        crosvm.args(["--device-tree-overlay", &option("path=", &compiled)?]);
    }

    crosvm.args(extra).arg(path::absolute(&flags.kernel)?).stdout(Stdio::piped());
    let (crosvm, said) = Errors::start(&mut crosvm, MISSING, |_| true)?;
    let (status, console) = console::follow(&crosvm, "", limit)?;
    let said = said.finish();
    let stop = match status {
        None => Stop::TimedOut,
        Some(status) if status.success() => Stop::PowerOff,
        Some(status) if status.code() == Some(STATUS_RESET) => Stop::Reset,
        Some(status) => {
            bail!("crosvm stopped before the guest did: {}", errors::reason(status, &said))
        }
    };
    let reason = reason_named(&String::from_utf8_lossy(&REPORT.read(&failure).unwrap_or_default()));
    Ok(Ending::with_reason(stop, reason, &console))
}

/// `prefix`, then a path that stays one value in crosvm's lists of keys and values.
fn option(prefix: &str, path: &Path) -> Result<String> {
    let path = path::absolute(path)?;
    let text = path
        .to_str()
        .with_context(|| format!("crosvm needs UTF-8 paths, and {} is not", path.display()))?;
    Ok(format!("{prefix}\"{}\"", text.replace('\\', r"\\").replace('"', "\\\"")))
}
