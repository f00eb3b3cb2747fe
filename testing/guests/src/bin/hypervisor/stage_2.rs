//! The VM's stage 2 tables, an identity map. QEMU's RAM is always there, and its devices come and go
//! by pages of 4 KiB.

use core::ops::Range;

use linker::PAGE_SIZE;

/// QEMU has devices below and above.
const RAM: Range<u64> = 1 << 30..256 << 30;
/// A block of 1 GiB, and a page, that the VM may read, write and run.
const BLOCK: u64 = 0x7fd;
const PAGE: u64 = 0x7ff;
const TABLE: u64 = 3;
/// One of the bits that the CPU leaves to software.
const ASSIGNED: u64 = 1 << 55;

#[repr(C, align(4096))]
struct Tables([[u64; 512]; 10]);

static mut TABLES: Tables = Tables([[0; 512]; 10]);

#[derive(Clone, Copy, PartialEq)]
pub enum Page {
    Closed,
    Open,
    /// A physical device has taken the place of the host's.
    Assigned,
}

pub struct Stage2 {
    tables: &'static mut [[u64; 512]],
    used: usize,
}

impl Stage2 {
    /// Opens the devices below RAM if `low`, and those above it if `high`.
    ///
    /// # Safety
    ///
    /// Call it once.
    pub unsafe fn new(low: bool, high: bool) -> Self {
        let tables = &raw mut TABLES;
        // SAFETY: This is the only reference that is ever made.
        let tables = unsafe { &mut (*tables).0 };
        for (start, entry) in (0..).step_by(1 << 30).zip(&mut tables[0]) {
            if RAM.contains(&start) || if start < RAM.start { low } else { high } {
                *entry = start | BLOCK;
            }
        }
        Self { tables, used: 1 }
    }

    pub fn root(&self) -> u64 {
        self.tables.as_ptr() as u64
    }

    pub fn is_open(&mut self, address: u64) -> bool {
        self.get(address) != Some(Page::Closed)
    }

    /// The state of a page. It has none if it is RAM, or was open from the start.
    pub fn get(&mut self, address: u64) -> Option<Page> {
        Some(match *self.leaf(address)? {
            0 => Page::Closed,
            entry if entry & ASSIGNED != 0 => Page::Assigned,
            _ => Page::Open,
        })
    }

    /// Changes whole pages, each of which must be in the state `from`.
    pub fn change(&mut self, range: Range<u64>, from: Page, to: Page) -> Option<()> {
        for page in range.step_by(PAGE_SIZE as usize) {
            self.get(page).filter(|&state| state == from && page.is_multiple_of(PAGE_SIZE))?;
            *self.leaf(page)? = match to {
                Page::Closed => 0,
                Page::Open => page | PAGE,
                Page::Assigned => page | PAGE | ASSIGNED,
            };
        }
        Some(())
    }

    /// A page's entry, with new tables above it as needed.
    fn leaf(&mut self, address: u64) -> Option<&mut u64> {
        let (root, mut table) = (self.root(), 0);
        for index in [address >> 30, address >> 21 & 511] {
            let entry = self.tables.get_mut(table)?.get_mut(index as usize)?;
            if *entry == 0 {
                *entry = (root + self.used as u64 * PAGE_SIZE) | TABLE;
                self.used += 1;
            }
            table = (*entry & 3 == TABLE).then(|| ((*entry - root) / PAGE_SIZE) as usize)?;
        }
        self.tables.get_mut(table)?.get_mut((address >> 12 & 511) as usize)
    }
}
