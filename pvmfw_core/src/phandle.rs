//! The phandles of the guest's tree: the numbers by which one node refers to another. The host's
//! phandles are never copied, and are only compared with each other.

pub const GIC: u32 = 1;
pub const POOL: u32 = 2;
pub const CLOCK: u32 = 3;
pub const ITS: u32 = 4;

// There are at most 256 nodes of each kind below, so an index fits a byte.

pub fn frequency_table(index: usize) -> u32 {
    0x10 + u32::from(index as u8)
}

pub fn pviommu(index: usize) -> u32 {
    0x40 + u32::from(index as u8)
}

pub fn cpu(index: usize) -> u32 {
    0x100 + u32::from(index as u8)
}

#[cfg(test)]
mod tests {
    use alloc::collections::BTreeSet;

    use super::*;

    #[test]
    fn at_every_limit_no_two_are_equal() {
        let fixed = [0, GIC, POOL, CLOCK, ITS].into_iter();
        let all = fixed.chain((0..16).map(frequency_table)).chain((0..64).map(pviommu));
        assert_eq!(all.chain((0..256).map(cpu)).collect::<BTreeSet<_>>().len(), 5 + 16 + 64 + 256);
    }
}
