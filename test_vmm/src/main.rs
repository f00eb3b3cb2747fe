//! A VMM with crosvm's layout, just large enough to start a protected VM on mainline Linux, which
//! crosvm cannot.
//!
//! ```text
//! test_vmm protected|plain IMAGE TREE KERNEL [INITRD]
//! ```
//!
//! It prints the console, then how the VM ended, then what the host can still read.

#![allow(unsafe_code)]

mod machine;
mod memory;

use std::io::{self, Write};
use std::{env, fs};

use anyhow::{Result, bail};
use kvm_bindings::{KVM_SYSTEM_EVENT_RESET, KVM_SYSTEM_EVENT_SHUTDOWN};
use kvm_ioctls::{VcpuExit, VcpuFd};
use linker::{HANDOVER, IMAGE, RAM_START};

use crate::memory::Memory;

const RAM_END: u64 = RAM_START + (256 << 20);
const INITRD: u64 = RAM_START + (64 << 20);
const TREE: u64 = RAM_END - (2 << 20);

const CONSOLE: u64 = 0x3f8;
const FAILURE_PORT: u64 = 0x2f8;
const LINE_CONTROL: u64 = CONSOLE + 3;
const LINE_STATUS: u64 = CONSOLE + 5;
const DIVISOR_SELECTED: u8 = 0x80;
const TRANSMITTER_EMPTY: u8 = 0x60;

fn main() -> Result<()> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let (protected, files) = match arguments.split_first() {
        Some((mode, files)) if ["protected", "plain"].contains(&&**mode) => {
            (mode == "protected", files)
        }
        _ => bail!("usage: test_vmm protected|plain IMAGE TREE KERNEL [INITRD]"),
    };
    let mut memory = Memory::new(IMAGE.start..RAM_END + linker::PAGE_SIZE)?;
    for (path, address) in files.iter().zip([IMAGE.start, TREE, RAM_START, INITRD]) {
        memory.load(address, &fs::read(path)?)?;
    }
    let (_vm, mut cpu) = machine::create(protected, &memory, IMAGE.start, TREE)?;
    run(&mut cpu)?;

    // The VM still exists. A fault ends this process, so the page that should fault comes last.
    memory.probe("a page beyond RAM", RAM_END)?;
    memory.probe("handover", HANDOVER.start)
}

fn run(cpu: &mut VcpuFd) -> Result<()> {
    let (mut failure, mut line_control) = (Vec::new(), 0);
    let ending = loop {
        match cpu.run()? {
            VcpuExit::MmioWrite(CONSOLE, bytes) if line_control & DIVISOR_SELECTED == 0 => {
                io::stdout().write_all(bytes)?;
            }
            VcpuExit::MmioWrite(FAILURE_PORT, bytes) => failure.extend_from_slice(bytes),
            VcpuExit::MmioWrite(LINE_CONTROL, &[value]) => line_control = value,
            VcpuExit::MmioRead(LINE_STATUS, bytes) => bytes.fill(TRANSMITTER_EMPTY),
            // Every other device is absent.
            VcpuExit::MmioWrite(..) => {}
            VcpuExit::MmioRead(_, bytes) => bytes.fill(0),
            VcpuExit::SystemEvent(KVM_SYSTEM_EVENT_SHUTDOWN, _) => break "power off",
            VcpuExit::SystemEvent(KVM_SYSTEM_EVENT_RESET, _) => break "reset",
            exit => bail!("unexpected exit: {exit:?}"),
        }
    };
    println!("ending: {ending}\nfailure port: [{}]", failure.escape_ascii());
    Ok(())
}
