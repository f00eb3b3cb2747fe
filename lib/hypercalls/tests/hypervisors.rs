//! The client against models of each hypervisor.

mod models;

use std::ops::Range;

use hypercalls::{Conduit, Error, Hypervisor};

use crate::models::gunyah::{DEFAULT_RANGE, Model as Gunyah};
use crate::models::pkvm::{DEVICE, GENIEZONE, KVM, LIMIT, Model, SHIFT, STREAM, Tokens};

const UART: u64 = 0x3f8;
const OTHER_DEVICE: u64 = 0x2c00_1004;
const BUFFERS: Range<u64> = 0x7ff0_0000..0x7ff1_0000;
const POOL: Range<u64> = 0x9000_0000..0x9001_0000;

/// What a boot does before it closes everything again.
fn open(model: &dyn Conduit) -> Result<Hypervisor<'_>, Error> {
    let hypervisor = Hypervisor::detect(model)?;
    for address in [UART, 0x2f8, OTHER_DEVICE] {
        hypervisor.map_device(address..address + 4)?;
    }
    hypervisor.bounce_buffers(0x1_0000, BUFFERS, Some(POOL))?;
    Ok(hypervisor)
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
        (Model::new([u64::MAX, 0, 0, 0], &[], 1), "none", 4096, vec![], 0),
    ] {
        for keep in [None, Some(UART)] {
            let model = model.clone();
            let hypervisor = open(&model).unwrap();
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
    let hypervisor = open(&model).unwrap();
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
        assert_eq!(open(&model).and_then(|open| open.close(None)), Err(Error::Call(name, -3)));
    }
    let enrolled_without_map = Model::new(KVM, &[2, 3, 4, 5, 6], 4096);
    assert_eq!(open(&enrolled_without_map).unwrap_err(), Error::Call("MMIO guard map", -1));
    let not_geniezone = Model { enrol_answer: -2, ..Model::android(4096) };
    assert_eq!(open(&not_geniezone).unwrap_err(), Error::Call("MMIO guard enrol", -2));
}

#[test]
fn a_granule_is_a_page_size() {
    for granule in [2048, 12288, 1 << 17] {
        assert_eq!(
            open(&Model::android(granule)).unwrap_err(),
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
    let find = |model: &dyn Conduit, size, pool| {
        Hypervisor::detect(model).unwrap().bounce_buffers(size, BUFFERS, pool)
    };
    let gunyah = Gunyah::strict();
    assert_eq!(find(&gunyah, 0x1_0000, Some(POOL)), Ok(POOL.start));
    assert_eq!(find(&gunyah, 0x1_0001, Some(POOL)), Err(Error::NoPool));
    assert_eq!(find(&gunyah, 1, None), Err(Error::NoPool));
    for model in [Model::android(4096), Model::new(KVM, &[], 1), Model::new([0; 4], &[], 1)] {
        assert_eq!(find(&model, 1, Some(POOL)), Ok(BUFFERS.start));
    }
}

#[test]
fn tokens_come_from_android_s_pkvm_and_are_implied_on_gunyah() {
    let (known, unknown) = (DEVICE.start + 0x5008, DEVICE.end);
    let android = |tokens, granule| Model { tokens, ..Model::android(granule) };
    let real = (true, [Some(known + SHIFT), None], [Some(STREAM.1), None]);
    let none = (false, [None; 2], [None; 2]);
    let all: [(&dyn Conduit, _); 9] = [
        (&android(Tokens::Current, 4096), real),
        (&android(Tokens::Current, 16384), real),
        (&android(Tokens::Older, 4096), real),
        (&android(Tokens::Older, 16384), real),
        (&android(Tokens::None, 4096), none),
        (&Gunyah::strict(), (true, [Some(known), Some(unknown)], [None; 2])),
        (&Model::new(KVM, &[2, 3, 4], 4096), none),
        (&Model::new(KVM, &[], 1), none),
        (&Model::new(GENIEZONE, &[2, 3, 4, 5, 6, 7, 8], 4096), none),
    ];
    for (index, (model, expected)) in all.into_iter().enumerate() {
        let hypervisor = Hypervisor::detect(model).unwrap();
        let (pviommu, stream) = STREAM.0;
        let has_tokens = hypervisor.has_tokens();
        let mmio = [known, unknown].map(|address| hypervisor.mmio_token(address));
        let dma = [stream, stream + 1].map(|stream| hypervisor.dma_token(pviommu, stream));
        assert_eq!((has_tokens, mmio, dma), expected, "model {index}");
    }
}

#[test]
fn the_probe_for_tokens_asks_the_host_for_nothing() {
    for tokens in [Tokens::Current, Tokens::Older] {
        let model = Model { tokens, ..Model::android(4096) };
        assert!(Hypervisor::detect(&model).unwrap().has_tokens());
        assert_eq!((model.open_pages(), model.assigned.borrow().len()), ((vec![], 0), 0));
    }
}

#[test]
fn a_device_s_page_is_guarded_once_and_stays_the_guest_s() {
    let model = Model::android(4096);
    let hypervisor = open(&model).unwrap();
    // Two devices may lie in one page, and in any order.
    for offset in [0x2000, 0x3000, 0x4000, 0, 0x1000, 0x2010, 0x4ff0, 0x1000] {
        let address = DEVICE.start + offset;
        assert_eq!(hypervisor.mmio_token(address), Some(address + SHIFT));
    }
    hypervisor.close(None).unwrap();
    assert_eq!((model.open_pages(), model.assigned.borrow().len()), ((vec![], 0), 5));
}

#[test]
fn no_token_is_asked_for_a_page_that_the_guard_turns_down() {
    let model = Model::android(4096);
    let hypervisor = Hypervisor::detect(&model).unwrap();
    assert_eq!([LIMIT, u64::MAX].map(|address| hypervisor.mmio_token(address)), [None; 2]);
    assert!(model.assigned.borrow().is_empty());
}

#[test]
fn gunyah_s_guard_opens_each_device_and_closes_what_it_opened() {
    const HIGH: u64 = 0x7000_0000;
    for (given, entry) in [(None, 16), (Some(DEFAULT_RANGE), 16), (None, 32)] {
        for keep in [None, Some(UART)] {
            let model = Gunyah { given: given.clone(), entry: Ok(entry), ..Gunyah::strict() };
            let hypervisor = open(&model).unwrap();
            assert_eq!((hypervisor.name(), hypervisor.granule()), ("Gunyah", 4096));
            hypervisor.map_device(HIGH..HIGH + 1).unwrap();
            let state = || [UART, OTHER_DEVICE, HIGH, HIGH + 4096].map(|at| model.is_open(at));
            assert_eq!(state(), [true, true, true, false]);
            hypervisor.close(keep).unwrap();
            assert_eq!(state(), [given.is_some() || keep.is_some(), given.is_some(), false, false]);
        }
    }
}

#[test]
fn a_device_of_many_pages_takes_few_of_gunyah_s_ranges() {
    let model = Gunyah::strict();
    let hypervisor = Hypervisor::detect(&model).unwrap();
    for range in [0x10_5000..0x10_5004, 0x10_0008..0x20_0000, 0x1f_f000..0x20_0001] {
        hypervisor.map_device(range).unwrap();
    }
    let expected =
        [0x10_5000..0x10_6000, 0x10_0000..0x10_5000, 0x10_6000..0x20_0000, 0x20_0000..0x20_1000];
    assert_eq!(*model.added.borrow(), expected);
    let more = (1..).map(|index| hypervisor.map_device(index << 24..(index << 24) + 1));
    assert_eq!(more.take(125).last(), Some(Err(Error::Call("MMIO guard map", 11))));
    assert_eq!((hypervisor.close(None), model.added.borrow().len()), (Ok(()), 0));
}

#[test]
fn a_gunyah_that_lets_the_vm_add_no_range_still_boots() {
    let without_entry = |entry| Gunyah { entry, ..Gunyah::strict() };
    let without_call = |error| Gunyah { errors: [Some(error); 2], ..Gunyah::strict() };
    let models = [Err(-1), Err(1), Ok(8), Ok(1024)].map(without_entry);
    for model in models.into_iter().chain([-1, 53].map(without_call)) {
        let hypervisor = open(&model).unwrap();
        assert!(model.added.borrow().is_empty());
        assert_eq!(hypervisor.close(None), Ok(()));
    }
}

#[test]
fn gunyah_s_other_errors_are_named() {
    for (errors, expected) in [
        ([Some(1), None], Err(Error::Call("MMIO guard map", 1))),
        ([None, Some(30)], Err(Error::Call("MMIO guard unmap", 30))),
        ([None, Some(1)], Ok(())),
        ([None, Some(32)], Ok(())),
    ] {
        let model = Gunyah { errors, ..Gunyah::strict() };
        assert_eq!(open(&model).and_then(|open| open.close(None)), expected);
    }
}
