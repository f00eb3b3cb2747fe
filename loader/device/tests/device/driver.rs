//! What BL2 does with each answer of the AVB protocol's driver.

use std::cell::RefCell;
use std::rc::Rc;

use loader_core::Cause;
use loader_core::avb_ops::{AvbOps, Colour, IoError, KeyStatus, Versions};
use loader_core::board::Driver;
use loader_core::misc::BootSlot;

use crate::fixture::vbmeta;
use crate::simulation::Device;

/// The reference driver, but for one method that fails, or for calling the key custom.
struct Altered<'a>(Driver<'a>, &'static str, Rc<RefCell<String>>);

impl Altered<'_> {
    fn unless<T>(&self, name: &str, result: Result<T, IoError>) -> Result<T, IoError> {
        if self.1 == name { Err(IoError::Unsupported) } else { result }
    }
}

impl AvbOps for Altered<'_> {
    fn validate_key(&self, key: &[u8], metadata: &[u8]) -> Result<KeyStatus, IoError> {
        *self.2.borrow_mut() += "key;";
        self.unless(
            "key",
            if self.1 == "custom" {
                Ok(KeyStatus::Custom)
            } else {
                self.0.validate_key(key, metadata)
            },
        )
    }

    fn is_unlocked(&self) -> Result<bool, IoError> {
        self.unless("lock", self.0.is_unlocked())
    }

    fn rollback_index(&self, location: usize) -> Result<u64, IoError> {
        if self.1 == "no index" && location == 0 {
            return Err(IoError::NoSuchValue);
        }
        self.unless("read", self.0.rollback_index(location))
    }

    fn set_rollback_index(&self, location: usize, index: u64) -> Result<(), IoError> {
        self.unless("write", self.0.set_rollback_index(location, index))
    }

    fn handle_result(&self, colour: Colour, versions: Versions<'_>) -> Result<(), IoError> {
        *self.2.borrow_mut() += &format!("{colour} {versions:?};");
        self.unless("result", self.0.handle_result(colour, versions))
    }
}

#[test]
fn the_driver_hears_of_each_result_and_any_error_of_its_stops_the_boot() {
    let [locked, unlocked] = ["--rollback-index 1", "--state unlocked"].map(Device::new);
    let boot = |device: &mut Device, change| {
        let calls = Rc::<RefCell<String>>::default();
        (device.boot_with(&|driver| Box::new(Altered(driver, change, calls.clone()))), calls.take())
    };
    for method in ["key", "lock", "read", "write", "result"] {
        for mut device in [locked.clone(), unlocked.clone()]
            .into_iter()
            .take(if method == "write" { 1 } else { 2 })
        {
            let halted = boot(&mut device, method).0.is("nothing", "it is not supported");
            assert_eq!(halted.because(Cause::PlatformFault).resets, 0);
            assert_eq!(device.slots().active(), Some(BootSlot::A));
        }
    }
    let mut device = locked.clone();
    boot(&mut device, "custom").0.is("a yellow", "");
    assert_eq!(device.indexes(), [0; 8]);

    boot(&mut unlocked.clone(), "custom").0.is("a orange", "");

    // A stored index may be missing only where it would not rise.
    boot(&mut unlocked.clone(), "no index").0.is("a orange", "");
    assert_ne!(boot(&mut locked.clone(), "no index").0.summary(), "a green");

    let patch = vbmeta("avb", |it| {
        it.property("com.android.build.boot.os_version", b"16")
            .property("com.android.build.system.security_patch", b"2026-12-05")
    });
    device.flip("boot_a", 0).flash("vbmeta_b", &patch);
    assert_eq!(
        boot(&mut device, "").1,
        concat!(
            "key;red [None, None, None, None, None, None];",
            r#"key;green [Some("16"), None, None, Some("2026-12-05"), None, None];"#
        )
    );
    // An index that has not risen is not written again.
    boot(&mut device, "write").0.is("b green", "");
    device.with(|_, chip| {
        chip.reset().unwrap();
        let set = |index| Driver::new(chip, [0; 32]).set_rollback_index(0, index);
        assert_eq!([set(0), set(1)], [Err(IoError::InvalidValue), Ok(())]);
    });
}
