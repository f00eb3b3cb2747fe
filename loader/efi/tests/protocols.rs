//! Both ends of both protocols, through their tables of functions.

#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::mem::offset_of;
use std::ptr;

use loader_core::Cause;
use loader_core::avb_ops::{AvbOps, Colour, IoError, KeyStatus, Versions};
use loader_core::buffer::{BufferKind, Origin};
use loader_efi::avb_protocol::{self, Client, Protocol, Provider, VerificationResult};
use loader_efi::image_loading::{self, Buffer, Info};
use loader_efi::{from_status, to_status};
use uefi_raw::Status;

/// The host's C compiler has aarch64's sizes and alignments if it is for any 64-bit machine.
#[test]
fn the_layouts_are_a_c_compiler_s() {
    let mut source = include_str!("protocols.c").to_owned();
    macro_rules! same {
        ($c:literal, $rust:ty, $($name:literal $field:ident),*) => {
            source += &format!("_Static_assert(sizeof({}) == {}, \"\");\n", $c, size_of::<$rust>());
            $(source += &format!("_Static_assert(offsetof({}, {}) == {}, \"\");\n", $c, $name, offset_of!($rust, $field));)*
        };
    }
    same!("Avb", Protocol, "Revision" revision, "ValidateVbmetaPublicKey" validate_vbmeta_public_key,
        "ReadIsDeviceUnlocked" read_is_device_unlocked, "ReadRollbackIndex" read_rollback_index,
        "WriteRollbackIndex" write_rollback_index, "HandleVerificationResult" handle_verification_result);
    same!("VerificationResult", VerificationResult, "color" colour, "boot_version" versions);
    same!("ImageLoading", image_loading::Protocol, "GetBuffer" get_buffer, "GetVerifyPartitions" get_verify_partitions);
    same!("Info", Info, "ImageType" image_type, "SizeBytes" size);
    same!("Buffer", Buffer, "Memory" memory, "SizeBytes" size);
    source += "int main(void) { return 0; }";
    let text = test_support::filter(&["gcc", "-Werror", "-S", "-o-", "-xc"], source.as_bytes());
    assert!(String::from_utf8(text).unwrap().contains("main"));
    assert_eq!(hex::encode(avb_protocol::GUID.to_bytes()), "9a6bc66bc9d5024c9da950af198d912c");
    assert_eq!(hex::encode(image_loading::GUID.to_bytes()), "fab484dbbd53364498a74e0271428ba8");
}

/// Notes each call, and ends it as it is told to.
struct Spy(RefCell<Vec<String>>, Cell<Result<(), IoError>>);

impl Spy {
    fn note<T>(&self, call: String, value: T) -> Result<T, IoError> {
        self.0.borrow_mut().push(call);
        self.1.get().map(|()| value)
    }
}

impl AvbOps for &Spy {
    fn validate_key(&self, key: &[u8], metadata: &[u8]) -> Result<KeyStatus, IoError> {
        self.note(format!("key {key:?} {metadata:?}"), KeyStatus::Custom)
    }

    fn is_unlocked(&self) -> Result<bool, IoError> {
        self.note("lock".into(), true)
    }

    fn rollback_index(&self, location: usize) -> Result<u64, IoError> {
        self.note(format!("read {location}"), 1 << 40)
    }

    fn set_rollback_index(&self, location: usize, index: u64) -> Result<(), IoError> {
        self.note(format!("write {location} {index}"), ())
    }

    fn handle_result(&self, colour: Colour, versions: Versions<'_>) -> Result<(), IoError> {
        self.note(format!("{colour} {versions:?}"), ())
    }
}

#[test]
fn each_method_carries_its_arguments_and_each_of_the_eight_statuses() {
    let spy = Spy(RefCell::default(), Cell::new(Ok(())));
    let provider = Provider::new(&spy);
    // SAFETY: The provider outlives it.
    let client = unsafe { Client::new(provider.as_ptr()) }.unwrap();
    let all = || {
        let versions = [Some(c"15"), None, None, None, None, Some(c"2026-12-05")];
        let rest =
            (client.set_rollback_index(3, 9), client.handle_result(Colour::Yellow, versions));
        (client.validate_key(&[1, 2], &[3]), client.is_unlocked(), client.rollback_index(2), rest)
    };
    assert_eq!(all(), (Ok(KeyStatus::Custom), Ok(true), Ok(1 << 40), (Ok(()), Ok(()))));
    let result = r#"yellow [Some("15"), None, None, None, None, Some("2026-12-05")]"#;
    assert_eq!(*spy.0.borrow(), ["write 3 9", result, "key [1, 2] [3]", "lock", "read 2"]);
    assert_eq!((to_status(Ok(())), from_status(Status(0))), (Status(0), Ok(())));

    for (code, error) in [
        (9, IoError::OutOfMemory),
        (7, IoError::Io),
        (14, IoError::NoSuchValue),
        (31, IoError::OutsidePartition),
        (2, IoError::InvalidValue),
        (5, IoError::InsufficientSpace),
        (3, IoError::Unsupported),
    ] {
        spy.1.set(Err(error));
        assert_eq!(to_status(Err(error)), Status(1 << 63 | code));
        assert_eq!(all(), (Err(error), Err(error), Err(error), (Err(error), Err(error))));
    }
    for unlisted in [Status::ACCESS_DENIED, Status::WARN_STALE_DATA] {
        assert_eq!(from_status(unlisted), Err(IoError::Io));
    }
}

#[test]
fn a_careless_driver_or_caller_gains_nothing() {
    extern "efiapi" fn validate(
        _: *const Protocol,
        _: *const u8,
        _: usize,
        metadata: *const u8,
        _: usize,
        _: *mut u32,
    ) -> Status {
        if metadata.is_null() { Status::SUCCESS } else { Status::INVALID_PARAMETER }
    }
    extern "efiapi" fn lock(_: *const Protocol, _: *mut u8) -> Status {
        Status::SUCCESS
    }
    extern "efiapi" fn index(_: *const Protocol, _: usize, _: *mut u64) -> Status {
        Status::SUCCESS
    }
    let spy = Spy(RefCell::default(), Cell::new(Ok(())));
    let provider = Provider::new(&spy);
    // SAFETY: It is the provider's first field.
    let real = unsafe { &*provider.as_ptr() };
    assert_eq!(real.revision, 0x0001_0000);
    let silent = |revision| Protocol {
        revision,
        validate_vbmeta_public_key: validate,
        read_is_device_unlocked: lock,
        read_rollback_index: index,
        ..*real
    };
    let [old, newer, other] = [0, 0x0001_0005, 0x0002_0000].map(silent);
    // SAFETY: The tables outlive them, and only the three methods above are called.
    let [old, newer, other] = [&old, &newer, &other].map(|it| unsafe { Client::new(it) });
    assert!(old.is_err() && other.is_err());
    let client = newer.unwrap();
    let answers = (client.validate_key(&[1], &[]), client.is_unlocked(), client.rollback_index(0));
    assert_eq!(answers, (Ok(KeyStatus::Invalid), Ok(false), Ok(u64::MAX)));

    let (this, purple) =
        (provider.as_ptr(), VerificationResult { colour: 5, versions: [ptr::null(); 6] });
    // SAFETY: Each pointer is null or valid.
    let statuses = unsafe {
        [
            (real.read_is_device_unlocked)(this, ptr::null_mut()),
            (real.write_rollback_index)(ptr::null(), 0, 0),
            (real.validate_vbmeta_public_key)(this, ptr::null(), 1, ptr::null(), 0, &mut 0),
            (real.handle_verification_result)(this, ptr::null()),
            (real.handle_verification_result)(this, &purple),
        ]
    };
    assert_eq!((statuses, spy.0.borrow().len()), ([Status::INVALID_PARAMETER; 5], 0));
}

#[test]
fn a_buffer_is_the_platform_s_or_the_default_and_never_a_bad_one() {
    let choose = |kind, answer: Result<(usize, usize), IoError>| {
        let provider =
            image_loading::Provider::new(
                |asked| if asked == kind { answer } else { Err(IoError::Io) },
            );
        // SAFETY: The provider outlives the call.
        let answer = unsafe { image_loading::get_buffer(provider.as_ptr(), kind) };
        Origin::choose(kind, answer, &(0x2000..0x3000))
    };
    assert_eq!(
        choose(BufferKind::OsLoad, Err(IoError::Unsupported)),
        Ok(Origin::Allocate(256 << 20))
    );
    assert_eq!(
        choose(BufferKind::Fastboot, Err(IoError::Unsupported)),
        Ok(Origin::Allocate(512 << 20))
    );
    assert_eq!(choose(BufferKind::OsLoad, Ok((0, 5))), Ok(Origin::Allocate(5)));
    assert_eq!(
        choose(BufferKind::Fastboot, Ok((0x1000, 0x1000))),
        Ok(Origin::Reserved(0x1000..0x2000))
    );
    for (answer, message) in [
        (Err(IoError::OutOfMemory), "there is no memory"),
        (Ok((0x1000, 0)), "is empty"),
        (Ok((0, 0)), "is empty"),
        (Ok((usize::MAX, 2)), "wraps"),
        (Ok((0x1000, 0x1001)), "overlaps"),
    ] {
        let error = choose(BufferKind::Fastboot, answer).unwrap_err();
        assert!(error.is_fatal() && error.to_string().contains(message), "{error}");
        let cause = if answer.is_ok() { Cause::BadBuffer } else { Cause::PlatformFault };
        assert_eq!(error.cause(), cause);
    }
}
