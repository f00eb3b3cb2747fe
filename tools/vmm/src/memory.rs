//! The VM's memory, as the host sees it.
//!
//! Once a protected guest has touched a page, the host's load from it raises SIGSEGV, until the
//! guest shares that page. A system call that is given such a page may have it wiped instead, so
//! the VMM passes the guest's memory to none while the VM runs.

#![allow(unsafe_code)]

use std::ops::Range;
use std::{io, ptr};

use anyhow::{Context, Result, ensure};
use kvm_bindings::kvm_userspace_memory_region;
use linker::PAGE_SIZE;
use vm_memory::{GuestAddress, GuestMemoryBackend, GuestMemoryMmap};

pub type Page = [u8; PAGE_SIZE as usize];

/// The fewest bytes that [`copy_or_fail`] copies.
const STEP: usize = 16;

pub struct Memory {
    pub range: Range<u64>,
    pub guest: GuestMemoryMmap,
}

impl Memory {
    /// Maps anonymous memory for these addresses, for as long as the process lasts.
    pub fn new(range: Range<u64>) -> Result<&'static Self> {
        let size = usize::try_from(range.end - range.start)?;
        let guest = GuestMemoryMmap::from_ranges(&[(GuestAddress(range.start), size)])
            .context("cannot allocate the VM's memory")?;
        // SAFETY: All zeroes are a valid `sigaction`.
        let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
        (action.sa_sigaction, action.sa_flags) = (on_fault as *const () as usize, libc::SA_SIGINFO);
        // SAFETY: The handler changes only the registers of `copy_or_fail`, as that expects.
        let status = unsafe { libc::sigaction(libc::SIGSEGV, &action, ptr::null_mut()) };
        ensure!(status == 0, io::Error::last_os_error());
        Ok(Box::leak(Box::new(Self { range, guest })))
    }

    pub(crate) fn region(&self) -> Result<kvm_userspace_memory_region> {
        let host = self.guest.get_host_address(GuestAddress(self.range.start))?;
        Ok(kvm_userspace_memory_region {
            guest_phys_addr: self.range.start,
            memory_size: self.range.end - self.range.start,
            userspace_addr: host.expose_provenance() as u64,
            ..Default::default()
        })
    }

    /// Copies the page that holds `address`. Returns `false` if the host may not read it.
    pub fn read_page(&self, address: u64, page: &mut Page) -> bool {
        self.read_start_of_page(address, page)
    }

    /// Fails unless the host may use all of these bytes, which the guest has given to a device.
    pub(crate) fn check_shared(&self, start: u64, size: u64) -> Result<()> {
        let end = start.saturating_add(size);
        ensure!(
            size == 0 || self.range.start <= start && end <= self.range.end,
            "the guest gave a device the address {start:#x}, which is outside its memory"
        );
        let mut pages = (start - start % PAGE_SIZE..end).step_by(PAGE_SIZE as usize);
        ensure!(
            size == 0 || pages.all(|page| self.read_start_of_page(page, &mut [0; STEP])),
            "the guest gave a device its private memory at {start:#x}, which the host cannot read. \
             In a protected VM, Linux needs DMA_RESTRICTED_POOL and ARM_PKVM_GUEST, which Debian's \
             kernels lack; `./x kernel` builds one that has them"
        );
        Ok(())
    }

    fn read_start_of_page<const N: usize>(&self, address: u64, bytes: &mut [u8; N]) -> bool {
        const { assert!(N > 0 && N.is_multiple_of(STEP) && N <= size_of::<Page>()) };
        let start = GuestAddress(address - address % PAGE_SIZE);
        // SAFETY: The mapping consists of whole pages, so it holds `N` bytes at `source`.
        let copy = |source: *mut u8| unsafe { copy_or_fail(bytes.as_mut_ptr(), source, N) };
        self.guest.get_host_address(start).is_ok_and(copy)
    }
}

/// Copies `size` bytes, or returns `false` if a load faults. Its only load is its first
/// instruction, by which [`on_fault`] knows it.
///
/// # Safety
///
/// Both ranges are mapped, and `size` is a positive multiple of [`STEP`].
#[unsafe(naked)]
unsafe extern "C" fn copy_or_fail(target: *mut u8, source: *const u8, size: usize) -> bool {
    std::arch::naked_asm!(
        "2: ldp x3, x4, [x1], #16",
        "stp x3, x4, [x0], #16",
        "subs x2, x2, #16",
        "b.ne 2b",
        "mov x0, #1",
        "ret",
    )
}

/// Makes [`copy_or_fail`] return `false`. Any other fault happens again, and then ends the process.
extern "C" fn on_fault(_: libc::c_int, _: *mut libc::siginfo_t, context: &mut libc::ucontext_t) {
    const LINK_REGISTER: usize = 30;
    let cpu = &mut context.uc_mcontext;
    if cpu.pc == copy_or_fail as *const () as u64 {
        (cpu.regs[0], cpu.pc) = (0, cpu.regs[LINK_REGISTER]);
    } else {
        // SAFETY: `signal` may be called in a handler, and the default action is always valid.
        unsafe { libc::signal(libc::SIGSEGV, libc::SIG_DFL) };
    }
}
