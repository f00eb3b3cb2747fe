//! The client against models of each hypervisor. A model panics at a call that the real one would
//! not expect: out of order, misaligned, or for a page in the wrong state.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use hypercalls::{Conduit, Error, Hypervisor};

const KVM: [u64; 4] = [0xb66f_b428, 0xe911_c52e, 0x564b_caa9, 0x743a_004d];
const GENIEZONE: [u64; 4] = [0xd04e_137e, 0x8d48_823b, 0xc169_ee8c, 0xe7db_1192];
const GUNYAH: [u64; 4] = [0xcd8f_d5c1, 0xdb5f_53a4, 0x36ce_6592, 0x145f_3d67];

const UART: u64 = 0x3f8;
const OTHER_DEVICE: u64 = 0x2c00_1004;
const BUFFERS: std::ops::Range<u64> = 0x7ff0_0000..0x7ff1_0000;
const POOL: std::ops::Range<u64> = 0x9000_0000..0x9001_0000;

#[derive(Clone, Default)]
struct Model {
    uid: [u64; 4],
    /// Which of the calls 2 to 8 exist.
    calls: &'static [u32],
    granule: u64,
    enrol_answer: i64,
    /// Android 13 leaves the upper half of a result dirty, and says -1 for a good unmap.
    android_13: bool,
    failing_call: Option<u32>,
    enrolled: Cell<bool>,
    mapped: RefCell<BTreeSet<u64>>,
    shared: RefCell<BTreeSet<u64>>,
}

impl Model {
    fn new(uid: [u64; 4], calls: &'static [u32], granule: u64) -> Self {
        Self { uid, calls, granule, ..Self::default() }
    }

    fn android(granule: u64) -> Self {
        Self::new(KVM, &[2, 3, 4, 5, 6, 7, 8], granule)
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
            7 => {
                assert!(
                    self.enrolled.get() || !self.calls.contains(&6),
                    "mapped without enrolment"
                );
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

    fn open_pages(&self) -> (Vec<u64>, usize) {
        (self.mapped.borrow().iter().copied().collect(), self.shared.borrow().len())
    }

    /// What a boot does before it closes everything again.
    fn open(&self) -> Result<Hypervisor<'_>, Error> {
        let hypervisor = Hypervisor::detect(self)?;
        for address in [UART, 0x2f8, OTHER_DEVICE] {
            hypervisor.map_device(address..address + 4)?;
        }
        hypervisor.bounce_buffers(0x1_0000, BUFFERS, Some(POOL))?;
        Ok(hypervisor)
    }
}

impl Conduit for Model {
    fn call(&self, function: u32, [argument, x2, rest @ ..]: [u64; 6]) -> [u64; 4] {
        assert_eq!(rest, [0; 4]);
        let dirt = if self.android_13 { 0xdead << 32 } else { 0 };
        match function {
            0x8600_ff01 => self.uid,
            0xc600_0012 | 0xc600_001b if self.uid != KVM => panic!("only pKVM has tokens"),
            0xc600_0012 | 0xc600_001b if !self.calls.contains(&8) => [u64::MAX, 0, 0, 0],
            0xc600_0012 if (argument, x2) == (0x5000, 0) => [0, 0x77_5000, 0, 0],
            0xc600_001b if (argument, x2) == (4, 9) => [0, 0x12e4_0000, 3, 0],
            0xc600_0012 | 0xc600_001b => [-3i64 as u64, 0x77_5000, 3, 0],
            _ if x2 != 0 => panic!("x2 is not zero"),
            0xc600_0007 => [self.answer(7, argument) as u64 ^ dirt, 0, 0, 0],
            0xc600_0002..=0xc600_0008 => [self.answer(function & 0xf, argument) as u64, 0, 0, 0],
            _ => panic!("unexpected call {function:#x}"),
        }
    }

    fn has_rndr(&self) -> bool {
        unreachable!("no entropy is drawn here")
    }

    fn rndr(&self) -> Option<u64> {
        unreachable!("no entropy is drawn here")
    }
}

#[test]
fn each_hypervisor_gets_the_calls_that_it_has_and_no_page_is_left_open() {
    let geniezone = Model::new(GENIEZONE, &[2, 3, 4, 5, 6, 7, 8], 4096);
    let both = |granule: u64| vec![0, OTHER_DEVICE / granule * granule];
    for (model, name, granule, mapped, shared) in [
        (Model::android(4096), "pKVM", 4096, both(4096), 16),
        (Model::android(16384), "pKVM", 16384, both(16384), 4),
        (Model { android_13: true, ..Model::android(4096) }, "pKVM", 4096, both(4096), 16),
        (Model::new(KVM, &[2, 3, 4], 4096), "pKVM", 4096, vec![], 16),
        (Model::new(KVM, &[], 1), "KVM, unprotected", 4096, vec![], 0),
        (geniezone.clone(), "GenieZone", 4096, both(4096), 16),
        (Model { enrol_answer: -2, ..geniezone }, "GenieZone", 4096, vec![], 16),
        (Model::new(GUNYAH, &[], 1), "Gunyah", 4096, vec![], 0),
        (Model::new([u64::MAX, 0, 0, 0], &[], 1), "none", 4096, vec![], 0),
    ] {
        for keep in [None, Some(UART)] {
            let model = model.clone();
            let hypervisor = model.open().unwrap();
            assert_eq!((hypervisor.name(), hypervisor.granule()), (name, granule));
            assert_eq!(model.open_pages(), (mapped.clone(), shared), "{name}");
            hypervisor.close(keep).unwrap();
            let console = mapped.first().filter(|_| keep.is_some());
            assert_eq!(model.open_pages(), (console.into_iter().copied().collect(), 0), "{name}");
        }
    }
}

#[test]
fn a_guard_that_has_only_its_map_call_is_used() {
    let model = Model::new(KVM, &[2, 3, 4, 7], 16384);
    let hypervisor = model.open().unwrap();
    assert_eq!(model.open_pages(), (vec![0, 0x2c00_0000], 4));
    assert_eq!((hypervisor.close(None), model.open_pages().1), (Ok(()), 0));
}

#[test]
fn any_failed_call_is_an_error_that_names_it() {
    let names = [
        "granule size",
        "share",
        "unshare",
        "MMIO guard info",
        "MMIO guard enrol",
        "MMIO guard map",
        "MMIO guard unmap",
    ];
    for (number, name) in (2..).zip(names) {
        let model = Model { failing_call: Some(number), ..Model::android(4096) };
        assert_eq!(model.open().and_then(|open| open.close(None)), Err(Error::Call(name, -3)));
    }
    let enrolled_without_map = Model::new(KVM, &[2, 3, 4, 5, 6], 4096);
    assert_eq!(enrolled_without_map.open().unwrap_err(), Error::Call("MMIO guard map", -1));
    let not_geniezone = Model { enrol_answer: -2, ..Model::android(4096) };
    assert_eq!(not_geniezone.open().unwrap_err(), Error::Call("MMIO guard enrol", -2));
}

#[test]
fn a_granule_is_a_page_size() {
    for granule in [2048, 12288, 1 << 17] {
        assert_eq!(
            Model::android(granule).open().unwrap_err(),
            Error::Call("granule size", granule as i32)
        );
    }
}

#[test]
fn only_whole_granules_are_shared() {
    let model = Model::android(16384);
    let hypervisor = Hypervisor::detect(&model).unwrap();
    for (start, end) in [(0x4000, 0x5000), (0x5000, 0x8000), (0x5000, 0x9000)] {
        assert_eq!(
            hypervisor.bounce_buffers(1, start..end, None),
            Err(Error::PartialGranule(start, end))
        );
    }
    assert_eq!(model.open_pages().1, 0);
    assert_eq!(hypervisor.bounce_buffers(0x4001, BUFFERS, None), Ok(BUFFERS.start));
    assert_eq!(*model.shared.borrow(), [BUFFERS.start, BUFFERS.start + 0x4000].into());
    // Nothing behind the firmware's own range is shared, whatever the size.
    hypervisor.bounce_buffers(u64::MAX, BUFFERS, None).unwrap();
    assert_eq!(model.open_pages().1, 4);
}

#[test]
fn only_gunyah_s_bounce_buffers_are_in_the_host_s_pool() {
    let find = |model: &Model, size, pool| {
        Hypervisor::detect(model).unwrap().bounce_buffers(size, BUFFERS, pool)
    };
    let gunyah = Model::new(GUNYAH, &[], 1);
    assert_eq!(find(&gunyah, 0x1_0000, Some(POOL)), Ok(POOL.start));
    assert_eq!(find(&gunyah, 0x1_0001, Some(POOL)), Err(Error::NoPool));
    assert_eq!(find(&gunyah, 1, None), Err(Error::NoPool));
    for model in [Model::android(4096), Model::new(KVM, &[], 1), Model::new([0; 4], &[], 1)] {
        assert_eq!(find(&model, 1, Some(POOL)), Ok(BUFFERS.start));
    }
}

#[test]
fn tokens_come_from_android_s_pkvm_and_are_implied_on_gunyah() {
    for (model, has_tokens, mmio, dma) in [
        (Model::android(4096), true, [Some(0x77_5000), None], [Some((0x12e4_0000, 3)), None]),
        (Model::new(GUNYAH, &[], 1), true, [Some(0x5000), Some(0x6000)], [None; 2]),
        (Model::new(KVM, &[2, 3, 4], 4096), false, [None; 2], [None; 2]),
        (Model::new(KVM, &[], 1), false, [None; 2], [None; 2]),
        (Model::new(GENIEZONE, &[2, 3, 4, 5, 6, 7, 8], 4096), false, [None; 2], [None; 2]),
    ] {
        let hypervisor = Hypervisor::detect(&model).unwrap();
        assert_eq!(hypervisor.has_tokens(), has_tokens);
        assert_eq!([0x5000, 0x6000].map(|address| hypervisor.mmio_token(address)), mmio);
        assert_eq!([9, 8].map(|stream| hypervisor.dma_token(4, stream)), dma);
    }
}
