//! Puts a VM together, and runs it until it ends.

use std::fs::File;
use std::sync::mpsc::{self, Sender};
use std::thread;

use anyhow::{Context, Result, bail};
use kvm_bindings::{KVM_SYSTEM_EVENT_RESET, KVM_SYSTEM_EVENT_SHUTDOWN};
use kvm_ioctls::{VcpuExit, VcpuFd};
use linker::{IMAGE, RAM_START};
use vm_memory::{Bytes, GuestAddress};

use crate::bus::{Bus, lock};
use crate::memory::Memory;
use crate::options::Options;
use crate::uart::Watched;
use crate::virtio::Device;
use crate::virtio::block::Block;
use crate::virtio::network::{self, RECEIVE_QUEUE};
use crate::{machine, snoop};

pub enum Ending {
    PowerOff,
    Reset,
}

/// Runs the VM with this console. Its threads and its memory last until the process ends.
pub fn run(options: &Options, input: File, output: File) -> Result<Ending> {
    let memory = load(options)?;
    let (vm, cpus) = machine::create(!options.is_unprotected, memory, options.cpus, options.tree)?;
    if options.has_hypervisor_firmware {
        machine::use_hypervisor_firmware(&vm, IMAGE.start)?;
    }

    let mut devices: Vec<Box<dyn Device>> = Vec::new();
    for disk in &options.disks {
        devices.push(Box::new(Block::open(disk)?));
    }
    let network = options.network.as_deref().map(network::open).transpose();
    let (card, listener) = network.context("cannot reach the VM's network")?.unzip();
    devices.extend(card.map(|card| Box::new(card) as _));

    let mut look = options.snoop.clone().map(|path| move || snoop::write(memory, &path));
    let look_at_text = look.take_if(|_| options.snoop_at.is_some());
    let console = Watched::new(output, options.snoop_at.as_deref().unwrap_or(""), look_at_text);
    let bus: &Bus = Box::leak(Box::new(Bus::new(&vm, memory, console, devices)?));

    let (end, ending) = mpsc::channel();
    thread::Builder::new().spawn(|| bus.console.type_from(input))?;
    if let Some((mut listener, card)) = listener.zip(bus.functions.last()) {
        spawn(&end, move || {
            loop {
                listener.receive()?;
                lock(card).transport.serve(RECEIVE_QUEUE)?;
            }
        })?;
    }
    for cpu in cpus {
        spawn(&end, || run_cpu(cpu, bus))?;
    }
    let ending = ending.recv()?;
    bus.functions.iter().try_for_each(|it| lock(it).transport.device.finish())?;
    look.map_or(Ok(()), |look| look())?;
    ending
}

fn load(options: &Options) -> Result<&'static Memory> {
    let memory = Memory::new(IMAGE.start..RAM_START.saturating_add(options.memory))?;
    for (address, path) in &options.loads {
        let load = || {
            let mut file = File::open(path)?;
            let (size, address) = (file.metadata()?.len().try_into()?, GuestAddress(*address));
            anyhow::Ok(memory.guest.read_exact_volatile_from(address, &mut file, size)?)
        };
        load().with_context(|| format!("cannot load {}", path.display()))?;
    }
    Ok(memory)
}

/// Starts a thread whose result ends the VM.
fn spawn(
    end: &Sender<Result<Ending>>,
    work: impl FnOnce() -> Result<Ending> + Send + 'static,
) -> Result<()> {
    let end = end.clone();
    thread::Builder::new().spawn(move || drop(end.send(work())))?;
    Ok(())
}

fn run_cpu(mut cpu: VcpuFd, bus: &Bus) -> Result<Ending> {
    loop {
        match cpu.run() {
            Ok(VcpuExit::MmioRead(address, bytes)) => bus.read(address, bytes)?,
            Ok(VcpuExit::MmioWrite(address, bytes)) => bus.write(address, bytes)?,
            Ok(VcpuExit::SystemEvent(KVM_SYSTEM_EVENT_SHUTDOWN, _)) => return Ok(Ending::PowerOff),
            Ok(VcpuExit::SystemEvent(KVM_SYSTEM_EVENT_RESET, _)) => return Ok(Ending::Reset),
            Ok(exit) => bail!("KVM stopped a CPU: {exit:?}"),
            Err(error) if [libc::EINTR, libc::EAGAIN].contains(&error.errno()) => {}
            Err(error) if error.errno() == libc::ENOMEM => {
                bail!("the host is out of memory; all of a protected VM's counts for `ulimit -l`")
            }
            Err(error) => bail!("KVM cannot run a CPU: {error}"),
        }
    }
}
