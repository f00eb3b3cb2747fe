//! A virtio-blk device in PCI slot 1, which misbehaves in the way that the variable `LIE` names.
//!
//! It reads the queue straight from the VM's memory, which works only for pages that are shared.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Result, ensure};
use pvmfw_vmm::memory::Memory;

use crate::{fetch, store};

pub const CONFIGURATION: u64 = 0x1_0000;
const OWN_CONFIGURATION: u64 = CONFIGURATION + 0x800;
const BAR: u64 = 0x200_0000;
const BAR_SIZE: u32 = 0x4000;
const CAPACITY: u64 = BAR + 0x1000;
const DOORBELL: u64 = BAR + 0x2000;

const STATUS: usize = 20;
const WRITE: u64 = 1;
const FLUSH: u64 = 4;

pub struct Disk {
    file: File,
    lie: String,
    configuration: [u32; 64],
    common: [u8; 56],
    requests: u16,
    /// The writes that no flush has covered yet.
    cached: Vec<(u64, Vec<u8>)>,
    flushes: usize,
}

impl Disk {
    pub fn new(path: &str, lie: String) -> Result<Self> {
        let mut configuration = [0; 64];
        let header = [0x1042_1af4, 0x10_0006, 0, 0, BAR as u32];
        configuration[..5].copy_from_slice(&header);
        configuration[13] = 0x40;
        // Three PCI capabilities. Each has its kind and the next one's offset, the BAR, an offset
        // and a length.
        let common = [0x0110_5009, 0, 0, 56];
        let capacity = [0x0410_6009, 0, 0x1000, 8];
        let doorbell = [0x0214_0009, 0, 0x2000, 4, 4];
        configuration[16..29].copy_from_slice(&[&common[..], &capacity, &doorbell].concat());
        match &*lie {
            "circular-capabilities" => configuration[20] = 0x0410_4009,
            "bar-over-firmware" => configuration[4] = linker::SCRATCH.start as u32,
            "bar-255" => configuration[17] = 255,
            "registers-past-bar" => configuration[18] = 0xffff_fff0,
            "misaligned-registers" => configuration[18] = 1,
            _ => {}
        }
        let file = File::options().read(true).write(true).open(path)?;
        Ok(Self {
            file,
            lie,
            configuration,
            common: [0; 56],
            requests: 0,
            cached: vec![],
            flushes: 0,
        })
    }

    pub fn read(&self, address: u64, bytes: &mut [u8]) -> Result<()> {
        let value = match address {
            _ if (OWN_CONFIGURATION..OWN_CONFIGURATION + 256).contains(&address) => {
                self.configuration[(address - OWN_CONFIGURATION) as usize / 4].into()
            }
            CONFIGURATION..BAR => u64::MAX,
            // The device's features: flushing, and virtio version 1.
            _ if address == BAR + 4 => [1 << 9, 1][usize::from(self.common[0])],
            _ if address == BAR + 20 && self.lie == "never-resets" => 1,
            _ if address == BAR + 24 => 16,
            _ if address == BAR + 30 && self.lie == "doorbell-past-bar" => 0xffff,
            BAR..CAPACITY => self.common[(address - BAR) as usize].into(),
            CAPACITY => self.file.metadata()?.len() / 512,
            _ => 0,
        };
        bytes.copy_from_slice(&value.to_le_bytes()[..bytes.len()]);
        Ok(())
    }

    /// Handles a write to the device's registers. Returns `false` once `LIE` has cut the power.
    pub fn write(&mut self, address: u64, bytes: &[u8], memory: &Memory) -> Result<bool> {
        match address {
            _ if address == OWN_CONFIGURATION + 16 => {
                self.configuration[4] = u32::from_le_bytes(bytes.try_into()?) & !(BAR_SIZE - 1)
            }
            BAR..CAPACITY => {
                self.common[(address - BAR) as usize..][..bytes.len()].copy_from_slice(bytes)
            }
            DOORBELL if self.lie != "silence" => self.serve(memory)?,
            _ => {}
        }
        Ok(self.lie != format!("power-cut-{}", self.flushes))
    }

    pub fn is_reset(&self) -> bool {
        self.common[STATUS] == 0
    }

    fn serve(&mut self, memory: &Memory) -> Result<()> {
        let number =
            |bytes: &[u8]| bytes.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte));
        let [table, available, used] = [32, 40, 48].map(|at| number(&self.common[at..at + 8]));
        let slot = u64::from(self.requests) % number(&self.common[24..26]);
        let head = number(&fetch(memory, available + 4 + 2 * slot, 2)?);
        let (mut buffers, mut next) = (Vec::new(), Some(head));
        while let Some(index) = next {
            let descriptor = fetch(memory, table + 16 * index, 16)?;
            buffers.push((number(&descriptor[..8]), number(&descriptor[8..12]) as usize));
            next = (descriptor[12] & 1 != 0).then(|| number(&descriptor[14..]));
        }

        let header = fetch(memory, buffers[0].0, 16)?;
        let (offset, (data, size)) = (512 * number(&header[8..]), buffers[1]);
        match number(&header[..4]) {
            WRITE => self.cached.push((offset, fetch(memory, data, size)?)),
            FLUSH => {
                ensure!(
                    self.cached.len() == 1,
                    "two writes in one flush could land in either order"
                );
                self.cached
                    .drain(..)
                    .try_for_each(|(offset, bytes)| self.file.write_all_at(&bytes, offset))?;
                self.flushes += 1;
            }
            _ => {
                let mut bytes = vec![0; size];
                self.file.read_exact_at(&mut bytes, offset)?;
                store(memory, data, &bytes)?;
            }
        }
        if self.lie != "no-status" {
            store(memory, buffers[buffers.len() - 1].0, &[0])?;
        }
        let id = if self.lie == "wrong-request" { 0xffff } else { head };
        self.requests += 1;
        store(memory, used + 4 + 8 * slot, &id.to_le_bytes())?;
        store(memory, used + 2, &self.requests.to_le_bytes())
    }
}
