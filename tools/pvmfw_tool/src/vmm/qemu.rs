//! Runs an image on QEMU's `virt` machine, as a hypervisor would enter it.

use std::ffi::OsString;
use std::fs::{self, File};
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use dtbo_apply::Tree;
use file_formats::tree;
use files::{MIB, REPORT, Scratch};
use linker::{IMAGE, RAM_START};
use processes::child::{self, Running};
use processes::errors::reason;
use qemu::{MISSING, PROGRAM, RAM_START as QEMU_RAM_START, Vm, option};
use terminal::text;

use super::layout::Layout;
use super::{Ending, Launch, VmFlags};

/// The entry stub's address: above the copy of its own tree that QEMU leaves at the start of its
/// RAM.
const STUB: u64 = QEMU_RAM_START + 2 * MIB;

pub fn check_installed() -> Result<()> {
    child::output(Command::new(PROGRAM).arg("--version"), MISSING, MIB).map(drop)
}

/// The tree that QEMU writes for this machine. No guest runs.
pub fn own_tree(flags: &VmFlags, layout: &Layout, cpu: &str, extra: &[OsString]) -> Result<Tree> {
    let mut qemu = machine(flags, layout, cpu);
    qemu.args(extra);
    dump_tree(qemu)
}

/// The tree of the machine that this command would start.
pub fn dump_tree(mut qemu: Command) -> Result<Tree> {
    let folder = Scratch::new()?;
    let [dump, errors] = ["tree", "errors"].map(|name| folder.path.join(name));
    qemu.arg("-machine").arg(option("dumpdtb=", &dump)?);
    qemu.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(&errors)?);
    let status = Running::start(&mut qemu, MISSING)?.wait()?;
    ensure!(
        status.success() && dump.exists(),
        "QEMU did not start: {}",
        reason(status, &text(&REPORT.read(&errors)?))
    );
    Ok(tree::read(&dump)?.0)
}

pub fn run(launch: &Launch<'_>, cpu: &str) -> Result<Ending> {
    let &Launch { flags, network, limit, extra } = launch;
    let layout = Layout::new(flags)?;
    let folder = Scratch::new()?;
    let [tree, stub] = ["tree", "stub"].map(|name| folder.path.join(name));
    fs::write(&tree, layout.host_tree(flags, own_tree(flags, &layout, cpu, extra)?)?)?;
    fs::write(&stub, entry_stub(&layout))?;

    let mut qemu = machine(flags, &layout, cpu);
    let initrd =
        flags.initrd.as_ref().zip(layout.initrd).map(|(path, (address, _))| (path, address));
    let loads = [
        (&flags.image, IMAGE.start),
        (&flags.kernel, RAM_START),
        (&tree, layout.tree),
        (&stub, STUB),
    ];
    for (path, address) in loads.into_iter().chain(initrd) {
        // QEMU cannot load an empty file, and the firmware can refuse one.
        if fs::metadata(path)?.len() > 0 {
            qemu.arg("-device")
                .arg(option(&format!("loader,force-raw=on,addr={address:#x},file="), path)?);
        }
    }
    qemu.args(["-device", &format!("loader,cpu-num=0,addr={STUB:#x}")]);
    for (index, disk) in flags.disks.iter().enumerate() {
        qemu::attach(&mut qemu, index, disk)?;
    }
    network.attach(&mut qemu);
    let vm = Vm::start(qemu, &folder, extra)?;
    // Even SIGKILL now leaves no file behind.
    drop(folder);
    let (stop, console) = vm.wait("", limit)?;
    Ok(Ending::of(stop, &console))
}

/// The arguments that shape the machine, and so its tree.
fn machine(flags: &VmFlags, layout: &Layout, cpu: &str) -> Command {
    let mut qemu =
        qemu::machine(cpu, flags.cpus, (RAM_START - QEMU_RAM_START + layout.memory) / MIB);
    // No guest here boots from a network card's ROM, and Debian has the ROMs in another package.
    // This covers a card from the user's own arguments too.
    qemu.args(["-global", "virtio-net-pci-base.romfile="]);
    qemu
}

/// Code that sets the registers as crosvm does, and enters the firmware.
fn entry_stub(layout: &Layout) -> Vec<u8> {
    const LDR_LITERAL: u32 = 0x5800_0000;
    const BR_X4: u32 = 0xd61f_0080;
    const CODE_SIZE: u32 = 24;
    let values = [layout.tree, RAM_START, layout.kernel_size, 0, IMAGE.start];
    // Instruction n loads value n into register n.
    let loads = (0..5).map(|n| LDR_LITERAL | ((CODE_SIZE + 8 * n - 4 * n) / 4) << 5 | n);
    let code = loads.chain([BR_X4]).flat_map(u32::to_le_bytes);
    code.chain(values.into_iter().flat_map(u64::to_le_bytes)).collect()
}
