//! The slot, the config data, and its three tables.

use config_header::{Builder, Config, Entry, ReservedBlob, RollbackPolicy, read_keys, write_keys};
use pvmfw_core::{Platform, Slot};
use test_support::vector;

use super::assert_printable;
use super::samples::{self, BLOBS};
use crate::input::padded;
use crate::signing::key;

/// Every reader gets every input.
pub fn run(data: &[u8]) -> bool {
    slot(data) | tables(data) | config(data)
}

fn slot(data: &[u8]) -> bool {
    let Ok(slot) = Slot::read(data).map_err(assert_printable) else { return false };
    let mut image: Vec<u8> = data.into();
    slot.write(&mut image).unwrap();
    assert_eq!(
        (Slot::read(&image), Slot::binary_size(&image)),
        (Ok(slot), Slot::binary_size(data))
    );
    let config: Vec<u8> = samples::config(&BLOBS[..1]);
    pvmfw_core::check_config(&slot, &config, &|it| assert_printable(it))
        .map_err(assert_printable)
        .is_ok()
}

fn tables(data: &[u8]) -> bool {
    let blobs = ReservedBlob::read_all(data).inspect(|blobs| {
        let written: Vec<u8> = ReservedBlob::write_all(blobs).unwrap();
        assert_eq!(&ReservedBlob::read_all(&written).unwrap(), blobs);
    });
    let policies = RollbackPolicy::read_all(data).inspect(|policies| {
        let written: Vec<u8> = RollbackPolicy::write_all(policies).unwrap();
        assert_eq!(&RollbackPolicy::read_all(&written).unwrap(), policies);
    });
    // Keys may share their bytes, and then be too many to write apart.
    let keys = read_keys(data).inspect(|keys| {
        assert!(write_keys(keys).ok().is_none_or(|it| read_keys(&it).as_ref() == Ok(keys)));
    });
    blobs.is_ok() | policies.is_ok() | keys.is_ok()
}

fn config(data: &[u8]) -> bool {
    let Ok(config) = Config::parse(data).map_err(assert_printable) else { return false };
    let mut builder = Builder::new(&[]);
    for &entry in Entry::ALL {
        builder = builder.blob(entry, config.get(entry).unwrap_or_default());
    }
    let written: Vec<u8> = builder.build().unwrap();
    let (again, cut) =
        (Config::parse(&written).unwrap(), Config::parse(&data[..config.total_size()]));
    for &entry in Entry::ALL {
        assert_eq!([again.get(entry), cut.as_ref().unwrap().get(entry)], [config.get(entry); 2]);
    }
    let slot = Slot::new(Platform::Crosvm, key().as_bytes());
    pvmfw_core::check_config(&slot, data, &|it| assert_printable(it))
        .map_err(assert_printable)
        .is_ok()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let slots = ["frozen/image-1.4.img", "frozen/slot-2.img"]
        .map(|name| padded(&vector(name), Slot::OFFSET + Slot::SIZE));
    let configs = (1..=BLOBS.len()).map(|count| samples::config(&BLOBS[..count]));
    configs.chain(BLOBS[4..].iter().cloned()).chain(slots).collect()
}
