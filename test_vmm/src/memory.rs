//! The VM's memory, as the host sees it.

use std::io::{self, Write};
use std::ops::Range;
use std::ptr;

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

    /// Prints the byte at `address`. If the hypervisor forbids the load, it prints "fault" and exits.
    /// A system call would not do: it may have the page wiped instead.
    pub fn probe(&self, name: &str, address: u64) -> Result<()> {
        let source = self.pointer(address, 1)?;
        print!("host reads {name}: ");
        io::stdout().flush()?;
        // SAFETY: The handler makes only calls that are safe in one, and does not return.
        unsafe { libc::signal(libc::SIGSEGV, on_fault as *const () as libc::sighandler_t) };
        // SAFETY: The source is within the mapping, and the VM has stopped.
        println!("{:#04x}", unsafe { source.read_volatile() });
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

extern "C" fn on_fault(_: libc::c_int) {
    // SAFETY: The pointer is to six bytes.
    unsafe {
        libc::write(libc::STDOUT_FILENO, c"fault\n".as_ptr().cast(), 6);
        libc::_exit(0)
    }
}
