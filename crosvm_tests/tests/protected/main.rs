//! Guests on the kernel from `./x kernel`, in QEMU and as real protected VMs, and whole systems.

#[cfg(feature = "android")]
mod android;
mod check;
mod disk;
mod installed;
mod kernel;
mod many_disks;
mod run;
mod story;
mod systems;
mod watch;
