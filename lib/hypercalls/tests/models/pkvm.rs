//! A model of pKVM, and of GenieZone, which has some of its calls.
//!
//! | what | follows |
//! |---|---|
//! | calls 2 to 8, 0x3d and 0x3f | Android's Linux 6.12.23: `include/linux/arm-smccc.h`, and `pkvm.c`, `mem_protect.c` and `device/device.c` in `arch/arm64/kvm/hyp/nvhe`, as in YuzakiKokuban/android_kernel_xiaomi_sm8850 at c82e9745b |
//! | how the older token calls behave | `device/device.c` in rxtsslfc/tongyong at 024c4dd09, a copy of an earlier Android kernel |
//! | their numbers, Android 13's answers, GenieZone | only their client: `libs/libvmbase/src/hyp` in Android 15's Virtualization module, as in GrapheneOS/platform_packages_modules_Virtualization at 74e26ab3 |
//!
//! In Linux 6.12 the call to unmap does nothing. Here it counts, so that a forgotten page shows.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ops::Range;

use hypercalls::Conduit;

pub const KVM: [u64; 4] = [0xb66f_b428, 0xe911_c52e, 0x564b_caa9, 0x743a_004d];
pub const GENIEZONE: [u64; 4] = [0xd04e_137e, 0x8d48_823b, 0xc169_ee8c, 0xe7db_1192];

/// Where the host has put a device, and how much higher it really lies.
pub const DEVICE: Range<u64> = 0x4000_0000..0x5000_0000;
pub const SHIFT: u64 = 0x7_0000_0000;
/// A pvIOMMU's stream, and the physical one behind it.
pub const STREAM: ((u32, u32), (u64, u64)) = ((4, 9), (0x12e4_0000, 3));
/// The end of the VM's address space.
pub const LIMIT: u64 = 1 << 40;

const NOT_SUPPORTED: [u64; 4] = [-1i64 as u64, 0, 0, 0];
const INVALID_PARAMETER: [u64; 4] = [-3i64 as u64, 0, 0, 0];

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Tokens {
    #[default]
    None,
    Older,
    Current,
}

#[derive(Clone, Default)]
pub struct Model {
    pub uid: [u64; 4],
    /// Which of the calls 2 to 8 exist.
    pub calls: &'static [u32],
    pub granule: u64,
    pub tokens: Tokens,
    pub enrol_answer: i64,
    /// Android 13 leaves the upper half of a result dirty, and says -1 for a good unmap.
    pub android_13: bool,
    pub failing_call: Option<u32>,
    pub enrolled: Cell<bool>,
    pub mapped: RefCell<BTreeSet<u64>>,
    pub shared: RefCell<BTreeSet<u64>>,
    /// The pages that the host was asked to put a device in.
    pub assigned: RefCell<BTreeSet<u64>>,
}

impl Model {
    pub fn new(uid: [u64; 4], calls: &'static [u32], granule: u64) -> Self {
        Self { uid, calls, granule, ..Self::default() }
    }

    pub fn android(granule: u64) -> Self {
        Self { tokens: Tokens::Current, ..Self::new(KVM, &[2, 3, 4, 5, 6, 7, 8], granule) }
    }

    pub fn open_pages(&self) -> (Vec<u64>, usize) {
        (self.mapped.borrow().iter().copied().collect(), self.shared.borrow().len())
    }

    fn answer(&self, number: u32, page: u64) -> i64 {
        assert!(matches!(self.uid, KVM | GENIEZONE), "call {number} means something else here");
        if !self.calls.contains(&number) {
            return -1;
        }
        if self.failing_call == Some(number) {
            return -3;
        }
        assert!(page.is_multiple_of(self.granule), "call {number} with {page:#x}");
        assert!(!self.assigned.borrow().contains(&page), "{page:#x} has a device");
        let (mut mapped, mut shared) = (self.mapped.borrow_mut(), self.shared.borrow_mut());
        match number {
            2 | 5 | 6 if page != 0 => panic!("call {number} takes no argument"),
            2 | 5 => return self.granule as i64,
            3 => assert!(shared.insert(page), "{page:#x} is shared twice"),
            4 => assert!(shared.remove(&page), "{page:#x} is not shared"),
            6 => {
                assert!(!self.enrolled.replace(self.enrol_answer == 0), "enrolled twice");
                return self.enrol_answer;
            }
            7 if page >= LIMIT => return -3,
            7 => {
                let may_map = self.enrolled.get() || !self.calls.contains(&6);
                assert!(may_map, "mapped without enrolment");
                assert!(mapped.insert(page), "{page:#x} is mapped twice");
            }
            _ => {
                assert!(mapped.remove(&page), "{page:#x} is not mapped");
                let is_last = mapped.is_empty() && shared.is_empty();
                assert!(page != 0 || is_last, "the console went before another page");
                return -i64::from(self.android_13);
            }
        }
        0
    }

    fn token(&self, number: u32, x1: u64, x2: u64) -> [u64; 4] {
        assert_eq!(self.uid, KVM, "only pKVM has tokens");
        let is_android = self.calls.contains(&5);
        match (number, self.tokens) {
            (0x12 | 0x1b, tokens) if tokens == Tokens::Current || !is_android => {
                panic!("call {number:#x} is reserved here")
            }
            (0x3f, Tokens::Current) if x2 != 0 || !x1.is_multiple_of(self.granule) => {
                INVALID_PARAMETER
            }
            (0x3f, Tokens::Current) => {
                // The device takes the place of the guard's note.
                let is_open = self.mapped.borrow_mut().remove(&x1);
                assert!(is_open || self.assigned.borrow().contains(&x1), "{x1:#x} is not guarded");
                self.assign(x1)
            }
            (0x12, Tokens::Older) => {
                assert!(x1.is_multiple_of(self.granule) && x2 == self.granule, "{x1:#x}, {x2:#x}");
                assert!(!self.mapped.borrow().contains(&x1), "{x1:#x} is guarded");
                self.assign(x1)
            }
            (0x3d, Tokens::Current) | (0x1b, Tokens::Older) => {
                let ((pviommu, stream), (token, physical)) = STREAM;
                let is_routed = (x1, x2) == (pviommu.into(), stream.into());
                if is_routed { [0, token, physical, 0] } else { INVALID_PARAMETER }
            }
            _ => NOT_SUPPORTED,
        }
    }

    fn assign(&self, page: u64) -> [u64; 4] {
        assert!(page < LIMIT, "the hypervisor's own check of {page:#x} fails");
        self.assigned.borrow_mut().insert(page);
        if DEVICE.contains(&page) { [0, page + SHIFT, 0, 0] } else { INVALID_PARAMETER }
    }
}

impl Conduit for Model {
    fn call(&self, function: u32, [x1, x2, rest @ ..]: [u64; 6]) -> [u64; 4] {
        assert_eq!(rest, [0; 4]);
        let dirt = if self.android_13 { 0xdead << 32 } else { 0 };
        match function {
            0x8600_ff01 => self.uid,
            0xc600_0012 | 0xc600_001b | 0xc600_003d | 0xc600_003f => {
                self.token(function & 0xff, x1, x2)
            }
            _ if x2 != 0 => panic!("x2 is not zero"),
            0xc600_0007 => [self.answer(7, x1) as u64 ^ dirt, 0, 0, 0],
            0xc600_0002..=0xc600_0008 => [self.answer(function & 0xf, x1) as u64, 0, 0, 0],
            _ => panic!("unexpected call {function:#x}"),
        }
    }

    fn call_with_buffer(&self, function: u32, _: u64, _: &mut [u64]) -> [u64; 4] {
        panic!("unexpected call {function:#x}")
    }

    fn has_rndr(&self) -> bool {
        unreachable!("no entropy is drawn here")
    }

    fn rndr(&self) -> Option<u64> {
        unreachable!("no entropy is drawn here")
    }
}
