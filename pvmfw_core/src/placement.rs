//! Where the tree, the kernel and the initrd lie in the guest's RAM.
//!
//! There are three checks, and each yields the type that the next one needs: [`Placement`] for the
//! host's claims, [`Fitted`] once the verified guest has said how much room it needs, and
//! [`FinalPlaces`] once the size of the guest's tree is known. A plan takes only the last.

use crate::region::{AddressMap, Region};
use crate::tree::HostTree;
use crate::{Cause, Reason, Refusal};

/// The bytes of memory that each CPU is taken to cost a guest, before it unpacks its initrd.
pub const MEMORY_FOR_CPU: u64 = 1 << 20;

/// The tree, the kernel and the initrd: each inside RAM, and apart from the others, from the
/// firmware and from any bounce buffers that have a fixed place.
pub(crate) struct Placement {
    ram: AddressMap,
    tree: Region,
    pub kernel: Region,
    pub initrd: Option<Region>,
}

/// A placement in which the kernel is aligned, and has all the room that it takes as it runs.
pub(crate) struct Fitted(Placement);

/// A fitted placement that has room for the guest's tree too.
pub(crate) struct FinalPlaces(Placement);

/// What a guest needs of its RAM. These values are signed, so only a verified guest has them.
pub(crate) struct Needs {
    pub page_size: u64,
    pub running_size: u64,
    pub memory_mib: u64,
}

impl Placement {
    #[inline(never)]
    pub fn check(host: &HostTree<'_>) -> Result<Self, Refusal> {
        let mut ram = AddressMap::new("RAM", host.ram());
        let tree = ram
            .take("the tree", Some(host.region))
            .map_err(|why| why.refusal(Reason::InvalidFdt))?;
        let (address, size) = host.chosen.kernel.ok_or_else(|| {
            refusal!(
                InvalidPayload,
                Cause::KernelPlaceMissing,
                "/config: kernel-address and kernel-size are missing"
            )
        })?;
        let kernel = ram.take("the kernel", Region::new(address, size));
        let kernel = kernel.map_err(|why| why.refusal(Reason::InvalidPayload))?;
        let initrd = host
            .chosen
            .initrd
            .map(|(start, end)| ram.take("the initrd", Region::between(start, end)));
        let initrd = initrd.transpose().map_err(|why| why.refusal(Reason::InvalidRamdisk))?;
        if let Some(pool) = host.fixed_pool() {
            ram.take("the bounce buffer pool", Some(pool))
                .map_err(|why| why.refusal(Reason::InvalidFdt))?;
        }
        Ok(Self { ram, tree, kernel, initrd })
    }

    /// Checks that the guest can run where it is.
    pub fn fit(
        mut self,
        Needs { page_size, running_size, memory_mib }: Needs,
        host: &HostTree<'_>,
        granule: u64,
    ) -> Result<Fitted, Refusal> {
        // Code that finds its data by page would read other bytes than its signer meant.
        if !self.kernel.start().is_multiple_of(page_size) {
            let kernel = self.kernel;
            return Err(refusal!(
                InvalidPayload,
                Cause::Misaligned,
                "the kernel at {kernel} does not start on a {page_size}-byte page"
            ));
        }
        host.check_alignment(page_size)?;
        host.check_alignment(granule)?;
        let kernel = self.ram.grow("the running kernel", self.kernel, running_size);
        self.kernel = kernel.map_err(|why| why.refusal(Reason::InvalidPayload))?;
        // With too little, Linux unpacks a part of the initrd and starts its init all the same.
        let free_mib = host.free_memory() >> 20;
        if free_mib < memory_mib {
            return Err(refusal!(
                InvalidFdt,
                Cause::MemoryTooSmall,
                "/memory: the initrd needs {memory_mib} MiB, and the guest would have {free_mib}"
            ));
        }
        Ok(Fitted(self))
    }
}

impl Fitted {
    /// Makes room for the guest's tree, which replaces the host's and may be larger.
    pub fn with_tree(self, size: usize) -> Result<FinalPlaces, Refusal> {
        let Self(mut placement) = self;
        let tree = placement.ram.grow("the guest's tree", placement.tree, size as u64);
        placement.tree = tree.map_err(|why| why.refusal(Reason::InvalidFdt))?;
        Ok(FinalPlaces(placement))
    }
}

impl FinalPlaces {
    /// The running kernel's memory.
    pub fn kernel(&self) -> Region {
        self.0.kernel
    }

    /// The memory of the host's tree or of the guest's, whichever is larger.
    pub fn tree(&self) -> Region {
        self.0.tree
    }
}
