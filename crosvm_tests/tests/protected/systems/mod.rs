//! Whole systems on Debian's kernels, in QEMU: A/B devices, and guests whose host attacks them.

mod device;
mod hostile;
mod stock;
