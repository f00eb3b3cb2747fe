//! A VMM that lies to the firmware of a protected VM, through its disk or its memory.
//!
//! ```text
//! [DISK=F [LIE=NAME]] test_vmm protected|plain|emulated-tree IMAGE TREE KERNEL [INITRD]
//! ```
//!
//! `emulated-tree` is a protected VM whose x0 points at no memory: the VMM answers each load there.
//! It prints the console, then how the VM ended, then what the host can still read.

mod disk;

use std::io::{self, Write};
use std::{env, fs};

use anyhow::{Result, bail, ensure};
use kvm_bindings::{KVM_SYSTEM_EVENT_RESET, KVM_SYSTEM_EVENT_SHUTDOWN};
use kvm_ioctls::{VcpuExit, VcpuFd};
use linker::{GUEST_PAGES, IMAGE, RAM_START};
use pvmfw_vmm::machine;
use pvmfw_vmm::memory::Memory;
use vm_memory::{Bytes, GuestAddress};

use crate::disk::{CONFIGURATION, Disk};

const USAGE: &str = "usage: test_vmm protected|plain|emulated-tree IMAGE TREE KERNEL [INITRD]";

const RAM_END: u64 = RAM_START + (256 << 20);
const INITRD: u64 = RAM_START + (64 << 20);
const TREE: u64 = RAM_END - (2 << 20);
const HOLE: u64 = RAM_END + (2 << 20);

const CONSOLE: u64 = 0x3f8;
const FAILURE_PORT: u64 = 0x2f8;
const LINE_CONTROL: u64 = CONSOLE + 3;
const LINE_STATUS: u64 = CONSOLE + 5;
const DIVISOR_SELECTED: u8 = 0x80;
const TRANSMITTER_EMPTY: u8 = 0x60;

fn main() -> Result<()> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let [mode, image, tree, kernel, initrd @ ..] = &arguments[..] else { bail!(USAGE) };
    ensure!(["protected", "plain", "emulated-tree"].contains(&&**mode), USAGE);
    let tree = fs::read(tree)?;
    let tree_address = if mode == "emulated-tree" { HOLE } else { TREE };

    let memory = Memory::new(IMAGE.start..RAM_END + linker::PAGE_SIZE)?;
    store(memory, TREE, &tree)?;
    for (path, address) in
        [image, kernel].into_iter().chain(initrd).zip([IMAGE.start, RAM_START, INITRD])
    {
        store(memory, address, &fs::read(path)?)?;
    }
    let (_vm, mut cpus) = machine::create(mode != "plain", memory, 1, tree_address)?;
    let lie = env::var("LIE").unwrap_or_default();
    let mut disk = env::var("DISK").ok().map(|path| Disk::new(&path, lie)).transpose()?;
    run(&mut cpus[0], &tree, disk.as_mut(), memory)?;
    disk.inspect(|disk| println!("disk is reset: {}", disk.is_reset()));

    // The VM still exists here, so its pages are still protected from the host.
    probe(memory, "a page beyond RAM", RAM_END);
    probe(memory, "bounce buffers", linker::BOUNCE.start);
    probe(memory, "handover", GUEST_PAGES.start);
    Ok(())
}

/// Prints the first byte of a page, or "fault" if the hypervisor forbids the load.
fn probe(memory: &Memory, name: &str, address: u64) {
    let mut page = [0; _];
    let is_readable = memory.read_page(address, &mut page);
    let seen = if is_readable { format!("{:#04x}", page[0]) } else { "fault".into() };
    println!("host reads {name}: {seen}");
}

/// Copies bytes into the VM. This ends the process with SIGSEGV unless the host may use the pages.
fn store(memory: &Memory, address: u64, bytes: &[u8]) -> Result<()> {
    Ok(memory.guest.write_slice(bytes, GuestAddress(address))?)
}

/// Copies bytes out of the VM, under the same condition.
fn fetch(memory: &Memory, address: u64, size: usize) -> Result<Vec<u8>> {
    let mut bytes = vec![0; size];
    memory.guest.read_slice(&mut bytes, GuestAddress(address))?;
    Ok(bytes)
}

fn run(cpu: &mut VcpuFd, tree: &[u8], mut disk: Option<&mut Disk>, memory: &Memory) -> Result<()> {
    let (mut failure, mut line_control, mut emulated) = (Vec::new(), 0, 0);
    let ending = loop {
        match cpu.run()? {
            VcpuExit::MmioWrite(CONSOLE, bytes) if line_control & DIVISOR_SELECTED == 0 => {
                io::stdout().write_all(bytes)?;
            }
            VcpuExit::MmioWrite(FAILURE_PORT, bytes) => failure.extend_from_slice(bytes),
            VcpuExit::MmioWrite(LINE_CONTROL, &[value]) => line_control = value,
            VcpuExit::MmioRead(LINE_STATUS, bytes) => bytes.fill(TRANSMITTER_EMPTY),
            VcpuExit::MmioRead(address @ HOLE.., bytes) => {
                emulated += 1;
                bytes
                    .iter_mut()
                    .zip(tree.iter().skip((address - HOLE) as usize))
                    .for_each(|(to, from)| *to = *from);
            }
            VcpuExit::MmioRead(address @ CONFIGURATION.., bytes) if let Some(disk) = &disk => {
                disk.read(address, bytes)?
            }
            VcpuExit::MmioWrite(address @ CONFIGURATION.., bytes) if let Some(disk) = &mut disk => {
                if !disk.write(address, bytes, memory)? {
                    break "power cut";
                }
            }
            // Every other device is absent.
            VcpuExit::MmioWrite(..) => {}
            VcpuExit::MmioRead(_, bytes) => bytes.fill(0),
            VcpuExit::SystemEvent(KVM_SYSTEM_EVENT_SHUTDOWN, _) => break "power off",
            VcpuExit::SystemEvent(KVM_SYSTEM_EVENT_RESET, _) => break "reset",
            exit => bail!("unexpected exit: {exit:?}"),
        }
    };
    println!(
        "ending: {ending}\nfailure port: [{}]\nemulated loads: {emulated}",
        failure.escape_ascii()
    );
    Ok(())
}
