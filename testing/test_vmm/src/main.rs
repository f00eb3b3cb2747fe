//! A VMM with crosvm's layout, just large enough to start a protected VM on mainline Linux, which
//! crosvm cannot.
//!
//! ```text
//! [DISK=F [LIE=NAME]] test_vmm protected|plain|emulated-tree IMAGE TREE KERNEL [INITRD]
//! ```
//!
//! `emulated-tree` is a protected VM whose x0 points at no memory: the VMM answers each load there.
//! It prints the console, then how the VM ended, then what the host can still read.

#![allow(unsafe_code)]

mod disk;
mod machine;
mod memory;

use std::io::{self, Write};
use std::{env, fs};

use anyhow::{Result, bail, ensure};
use kvm_bindings::{KVM_SYSTEM_EVENT_RESET, KVM_SYSTEM_EVENT_SHUTDOWN};
use kvm_ioctls::{VcpuExit, VcpuFd};
use linker::{GUEST_PAGES, IMAGE, RAM_START};

use crate::disk::{CONFIGURATION, Disk};
use crate::memory::Memory;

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

    let mut memory = Memory::new(IMAGE.start..RAM_END + linker::PAGE_SIZE)?;
    memory.load(TREE, &tree)?;
    for (path, address) in
        [image, kernel].into_iter().chain(initrd).zip([IMAGE.start, RAM_START, INITRD])
    {
        memory.load(address, &fs::read(path)?)?;
    }
    let (_vm, mut cpu) = machine::create(mode != "plain", &memory, IMAGE.start, tree_address)?;
    let lie = env::var("LIE").unwrap_or_default();
    let mut disk = env::var("DISK").ok().map(|path| Disk::new(&path, lie)).transpose()?;
    run(&mut cpu, &tree, disk.as_mut(), &mut memory)?;
    disk.inspect(|disk| println!("disk is reset: {}", disk.is_reset()));

    // The VM still exists here, so its pages are still protected from the host.
    memory.probe("a page beyond RAM", RAM_END)?;
    memory.probe("bounce buffers", linker::BOUNCE.start)?;
    memory.probe("handover", GUEST_PAGES.start)
}

fn run(
    cpu: &mut VcpuFd,
    tree: &[u8],
    mut disk: Option<&mut Disk>,
    memory: &mut Memory,
) -> Result<()> {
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
