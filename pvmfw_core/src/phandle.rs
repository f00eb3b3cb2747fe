//! The phandles of the guest's tree. The host's are only ever compared with each other.

pub const GIC: u32 = 1;
pub const POOL: u32 = 2;
pub const CLOCK: u32 = 3;
pub const ITS: u32 = 4;

// No list of these has more than 256 members, so an index fits a byte.

pub fn frequency_table(index: usize) -> u32 {
    0x10 + u32::from(index as u8)
}

pub fn pviommu(index: usize) -> u32 {
    0x40 + u32::from(index as u8)
}

pub fn cpu(index: usize) -> u32 {
    0x100 + u32::from(index as u8)
}
