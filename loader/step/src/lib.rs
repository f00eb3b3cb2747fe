//! The last step of a bootloader that brings up pvmfw. [`Step::run`] derives pvmfw's DICE handover,
//! appends config data with it to pvmfw.bin, and describes that region in the host's device tree.
//!
//! Our own loader calls this crate, and `pvmfw_step_c` offers it to one that is written in C.
//! docs/bring-up.md has the contract. Copies of secrets stay behind on the stack and the heap, so
//! the caller must wipe both.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod host_tree;
pub mod memory;

use alloc::vec::Vec;
use core::ops::Range;

use bcc_handover::{Handover, Stage, Zeroizing};
use config_header::{Builder, Entry, offset_after};
use dtbo_apply::{Blob, Tree};

pub use self::host_tree::copy_node;

/// The region starts and ends at a multiple of this, which is the largest page of any hypervisor.
/// pKVM ignores a region that is not aligned to its page, and so leaves it to the host.
pub const ALIGNMENT: usize = 64 << 10;
/// The most bytes in the region. In a guest, pvmfw's scratch memory starts right behind them.
pub const MAX_REGION: usize = 2 << 20;
/// Linux's limit for the host's tree.
pub const MAX_TREE: usize = 2 << 20;

/// Why the step fails.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Error {
    #[error("the handover: {0}")]
    Handover(#[from] bcc_handover::Error),
    #[error("{0}: {1}")]
    Entry(Entry, dtbo_apply::Error),
    #[error("pvmfw with its config data must have 1 byte to 2 MiB")]
    Size,
    #[error("pvmfw with its config data needs {needed} bytes, and there is room for {room}")]
    NoRoom { needed: usize, room: usize },
    #[error("pvmfw's address {0:#x} is not a multiple of 64 KiB, or leaves no room")]
    Address(u64),
    #[error("the device tree: {0}")]
    Tree(#[from] dtbo_apply::Error),
    #[error("the device tree is larger than Linux's limit of 2 MiB")]
    TreeSize,
    #[error("the device tree: the root's {0} cannot hold {1:#x}")]
    Cells(&'static str, u64),
    #[error("the device tree: /reserved-memory has other {0} than the root")]
    OtherCells(&'static str),
    #[error("the device tree reserves {0:#x?} for something else, and pvmfw lies there")]
    Overlap(Range<u64>),
}

/// The optional entries of the config data, each a device tree blob. An empty one is left out.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Entries<'a> {
    /// Entry 1: an overlay for each guest's tree, such as a debug policy.
    pub overlay: &'a [u8],
    /// Entry 2: the devices that may be assigned to a guest.
    pub vm_dtbo: &'a [u8],
    /// Entry 3: the values that a host may pass on to a guest.
    pub reference_tree: &'a [u8],
}

/// The inputs of the step.
#[derive(Clone, Copy, Debug)]
pub struct Step<'a> {
    /// The bootloader's own handover.
    pub own: &'a Handover<'a>,
    /// What the bootloader has measured, from [`bcc_handover::Firmware::stage`]. Its code must cover
    /// pvmfw.bin, the hypervisor and the `entries`.
    pub stage: &'a Stage,
    /// The bytes in pvmfw.bin.
    pub firmware_size: usize,
    /// Config entries 1 to 3.
    pub entries: Entries<'a>,
}

/// The results of the step.
#[derive(Debug)]
#[non_exhaustive]
pub struct Done {
    /// The bytes of the region, which now holds secrets.
    pub region_size: usize,
    /// The host's tree as a blob.
    pub tree: Vec<u8>,
}

impl Step<'_> {
    /// Takes the step. `room` starts with pvmfw.bin, and the host sees it at `address`. `tree` is the
    /// host's. After an error nothing has been written to `room`.
    pub fn run(&self, room: &mut [u8], address: u64, mut tree: Tree) -> Result<Done, Error> {
        let config = self.config()?;
        let firmware_size = u32::try_from(self.firmware_size).or(Err(Error::Size))?;
        let start = offset_after(firmware_size) as usize;
        let region_size = (start + config.len()).next_multiple_of(ALIGNMENT);
        if firmware_size == 0 || region_size > MAX_REGION {
            return Err(Error::Size);
        }
        let no_room = Error::NoRoom { needed: region_size, room: room.len() };
        let region = room.get_mut(..region_size).ok_or(no_room)?;
        let end = address.checked_add(region_size as u64);
        let end = end.filter(|_| address.is_multiple_of(ALIGNMENT as u64));
        host_tree::reserve(&mut tree, &(address..end.ok_or(Error::Address(address))?))?;
        if !self.entries.reference_tree.is_empty() {
            host_tree::set_reference(&mut tree, &Tree::parse(self.entries.reference_tree)?);
        }
        let tree = to_blob(&tree)?;

        region[self.firmware_size..].fill(0);
        region[start..][..config.len()].copy_from_slice(&config);
        Ok(Done { region_size, tree })
    }

    /// Derives pvmfw's handover, and returns the config data around it.
    fn config(&self) -> Result<Zeroizing<Vec<u8>>, Error> {
        let handover = self.own.derive(self.stage)?;
        let mut builder = Builder::new(&handover);
        for (entry, blob) in [
            (Entry::Overlay, self.entries.overlay),
            (Entry::VmDtbo, self.entries.vm_dtbo),
            (Entry::ReferenceTree, self.entries.reference_tree),
        ] {
            if blob.len() > MAX_REGION {
                return Err(Error::Size);
            }
            if !blob.is_empty() {
                Blob::parse(blob).map_err(|error| Error::Entry(entry, error))?;
                builder = builder.blob(entry, blob);
            }
        }
        builder.build().map(Zeroizing::new).or(Err(Error::Size))
    }
}

/// `tree` as a blob that Linux takes.
pub fn to_blob(tree: &Tree) -> Result<Vec<u8>, Error> {
    Some(tree.to_bytes()?).filter(|blob| blob.len() <= MAX_TREE).ok_or(Error::TreeSize)
}
