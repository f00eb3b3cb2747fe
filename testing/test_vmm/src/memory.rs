//! The VM's memory, as the host sees it.

use std::io;
use std::ops::Range;
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use anyhow::{Result, ensure};
use kvm_bindings::kvm_userspace_memory_region;

/// One anonymous mapping, which lasts as long as the process.
pub struct Memory {
    range: Range<u64>,
    host: *mut u8,
}

impl Memory {
    pub fn new(range: Range<u64>) -> Result<Self> {
        let size = (range.end - range.start) as usize;
        let (access, flags) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: A new anonymous mapping touches nothing that exists.
        let host = unsafe { libc::mmap(ptr::null_mut(), size, access, flags, -1, 0) };
        ensure!(host != libc::MAP_FAILED, io::Error::last_os_error());
        Ok(Self { range, host: host.cast() })
    }

    pub fn region(&self) -> kvm_userspace_memory_region {
        kvm_userspace_memory_region {
            guest_phys_addr: self.range.start,
            memory_size: self.range.end - self.range.start,
            userspace_addr: self.host.expose_provenance() as u64,
            ..Default::default()
        }
    }

    pub fn load(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        let target = self.pointer(address, bytes.len())?;
        // SAFETY: The target is within the mapping, and no VM is running while `self` is borrowed.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), target, bytes.len()) };
        Ok(())
    }

    /// Copies bytes out of the VM. This ends the process with SIGSEGV unless the pages are the
    /// host's to read.
    pub fn read(&self, address: u64, size: usize) -> Result<Vec<u8>> {
        // SAFETY: The source is within the mapping, and the VM is stopped at an exit.
        Ok(unsafe { std::slice::from_raw_parts(self.pointer(address, size)?, size) }.to_vec())
    }

    /// Prints the byte at `address`, or "fault" if the hypervisor forbids the load. This uses a
    /// load instruction, because an access by a system call may have the page wiped instead.
    pub fn probe(&self, name: &str, address: u64) -> Result<()> {
        let source = self.pointer(address, 1)?;
        // SAFETY: All zeroes are a valid `sigaction`.
        let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
        (action.sa_sigaction, action.sa_flags) =
            (skip_load as *const () as usize, libc::SA_SIGINFO);
        // SAFETY: The handler only sets a flag and steps over the one load below.
        unsafe { libc::sigaction(libc::SIGSEGV, &action, ptr::null_mut()) };
        let mut byte = 0u8;
        // SAFETY: The source is within the mapping. If the load is skipped, `byte` stays as it is.
        unsafe {
            std::arch::asm!("ldrb {:w}, [{}]", inout(reg) byte, in(reg) source, options(nostack))
        };
        let seen =
            if FAULTED.swap(false, SeqCst) { "fault".into() } else { format!("{byte:#04x}") };
        println!("host reads {name}: {seen}");
        Ok(())
    }

    fn pointer(&self, address: u64, size: usize) -> Result<*mut u8> {
        ensure!(
            self.range.start <= address && address + size as u64 <= self.range.end,
            "outside the VM"
        );
        Ok(self.host.wrapping_add((address - self.range.start) as usize))
    }
}

static FAULTED: AtomicBool = AtomicBool::new(false);

extern "C" fn skip_load(_: libc::c_int, _: *mut libc::siginfo_t, context: &mut libc::ucontext_t) {
    FAULTED.store(true, SeqCst);
    context.uc_mcontext.pc += 4;
}
