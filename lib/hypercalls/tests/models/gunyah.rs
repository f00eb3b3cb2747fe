//! A model of Gunyah.
//!
//! | what | follows |
//! |---|---|
//! | the calls 0x8060 and 0x8077 | `hyp/mem/addrspace` and `hyp/interfaces/addrspace`, as in H-H-bin/gunyah-hypervisor at 24213f48e, a copy of a newer release |
//! | the errors, the limit of ranges, and a Gunyah without 0x8077 | quic/gunyah-hypervisor at 36ca3a2 |
//! | the range that is open from the start | `src/vm_config/vm_config.c` in quic/gunyah-resource-manager at bf31a9a |

use std::cell::RefCell;
use std::ops::Range;

use hypercalls::Conduit;

const UID: [u64; 4] = [0xcd8f_d5c1, 0xdb5f_53a4, 0x36ce_6592, 0x145f_3d67];
const CAPABILITY: u64 = 0x1234_5678_9abc;
const MAX_RANGES: usize = 128;
pub const DEFAULT_RANGE: Range<u64> = 0..0x4000_0000;

#[derive(Clone)]
pub struct Model {
    /// The size of the entry with the capability, or the error that the call for it gives.
    pub entry: Result<u64, i64>,
    /// The error that adding a range gives, and the one for removing it.
    pub errors: [Option<i64>; 2],
    /// What the resource manager has opened.
    pub given: Option<Range<u64>>,
    pub added: RefCell<Vec<Range<u64>>>,
}

impl Model {
    /// A VM that starts with no range.
    pub fn strict() -> Self {
        Self { entry: Ok(16), errors: [None; 2], given: None, added: RefCell::default() }
    }

    /// Whether an access to this address reaches the host.
    pub fn is_open(&self, address: u64) -> bool {
        self.added.borrow().iter().chain(&self.given).any(|range| range.contains(&address))
    }

    fn add(&self, new: Range<u64>) -> i64 {
        let mut added = self.added.borrow_mut();
        let overlaps = |old: &Range<u64>| old.start < new.end && new.start < old.end;
        assert!(!added.iter().any(overlaps), "{new:#x?} is added twice");
        match self.given.clone().filter(overlaps) {
            _ if added.len() + self.given.iter().len() == MAX_RANGES => 11,
            Some(old) if old.start <= new.start && new.end <= old.end => 31,
            Some(_) => 1,
            None => {
                added.push(new);
                0
            }
        }
    }

    fn remove(&self, range: &Range<u64>) -> i64 {
        let mut added = self.added.borrow_mut();
        let index = added.iter().position(|old| old == range);
        added.remove(index.unwrap_or_else(|| panic!("{range:#x?} was not added")));
        assert!(range.start != 0 || added.is_empty(), "the console went before another range");
        0
    }
}

impl Conduit for Model {
    fn call(&self, function: u32, arguments: [u64; 6]) -> [u64; 4] {
        let status = match (function, arguments) {
            (0x8600_ff01, [0, 0, 0, 0, 0, 0]) => return UID,
            (0xc600_8060, [CAPABILITY, start, size @ 1..=u64::MAX, operation @ (0 | 1), 0, 0]) => {
                let range = start..start + size;
                self.errors[operation as usize].unwrap_or_else(|| match operation {
                    0 => self.add(range),
                    _ => self.remove(&range),
                })
            }
            _ => panic!("unexpected call {function:#x} with {arguments:#x?}"),
        };
        [status as u64, 0, 0, 0]
    }

    fn call_with_buffer(&self, function: u32, argument: u64, buffer: &mut [u64]) -> [u64; 4] {
        assert_eq!((function, argument), (0xc600_8077, 0x2_0000));
        match self.entry {
            Err(error) => [error as u64, 0, 0, 0],
            Ok(size) if size > size_of_val(buffer) as u64 => [2, size, 0, 0],
            Ok(size) => {
                buffer[..size as usize / 8].fill(u64::MAX);
                buffer[0] = CAPABILITY;
                [0, size, argument, 0]
            }
        }
    }

    fn has_rndr(&self) -> bool {
        unreachable!("no entropy is drawn here")
    }

    fn rndr(&self) -> Option<u64> {
        unreachable!("no entropy is drawn here")
    }
}
