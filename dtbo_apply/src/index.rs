//! Finds the entries of a list by their keys, without a scan.
//!
//! The entries form a binary tree, in which the bits of a key's hash choose the way down. Such a
//! tree needs no balancing, takes 8 bytes an entry, and has a small part of `BTreeMap`'s code. Keys
//! that were made to share a hash only make it as slow as a scan.

use alloc::vec::Vec;

/// Gives the key of the entry at a position.
pub(crate) type Keys<'a, 'k> = &'a dyn Fn(usize) -> Option<&'k [u8]>;

/// For each entry, the positions of the two below it. The first entry is the top, so 0 means none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Index(Vec<[u32; 2]>);

impl Index {
    /// The position of the first entry that has this key.
    pub fn find(&self, key: &[u8], keys: Keys<'_, '_>) -> Option<usize> {
        self.search(key, keys).ok()
    }

    /// Takes in the entries that the list has gained at its end.
    pub fn update(&mut self, keys: Keys<'_, '_>) {
        while let Some(key) = keys(self.0.len()) {
            let position = self.0.len() as u32;
            if let Err((above, side)) = self.search(key, keys)
                && let Some(link) = self.0.get_mut(above).and_then(|links| links.get_mut(side))
            {
                *link = position;
            }
            self.0.push([0; 2]);
        }
    }

    /// The position of `key`, or else the entry and the side below which it belongs.
    fn search(&self, key: &[u8], keys: Keys<'_, '_>) -> Result<usize, (usize, usize)> {
        let (mut position, mut bits) = (0, hash(key));
        while keys(position) != Some(key) {
            bits = bits.rotate_left(1);
            let side = (bits & 1) as usize;
            match self.0.get(position).and_then(|links| links.get(side)) {
                None | Some(0) => return Err((position, side)),
                Some(&below) => position = below as usize,
            }
        }
        Ok(position)
    }
}

/// A number whose high bits depend on all of `key`. The factor is 2^64 over the golden ratio.
fn hash(key: &[u8]) -> u64 {
    let mix = |all: u64, &byte| all.rotate_left(5) ^ u64::from(byte);
    key.iter().fold(0, |all, byte| mix(all, byte).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}
