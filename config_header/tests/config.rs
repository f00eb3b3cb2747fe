//! The reader and the writer, against bytes laid out by hand.

use config_header::{Builder, Config, Entry, Error, Version, offset_after};

const MAGIC: u32 = 0x666d_7670;

/// `words`, then bytes that count their own offset, up to `size`.
fn raw(words: &[u32], size: usize) -> Vec<u8> {
    let mut bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    bytes.extend((bytes.len()..size).map(|offset| offset as u8));
    bytes
}

fn refusal(words: &[u32]) -> Error {
    Config::parse(&raw(words, 64)).unwrap_err()
}

#[test]
fn version_1_0_is_written_as_specified() {
    let mut expected = raw(&[MAGIC, 0x1_0000, 56, 0, 32, 3, 40, 9], 32);
    expected.extend(b"bcc\0\0\0\0\0overlay!!\0\0\0\0\0\0\0");
    assert_eq!(Builder::new(b"bcc").blob(Entry::Overlay, b"overlay!!").build(), Ok(expected));
}

#[test]
fn blobs_are_borrowed_from_the_input() {
    let bytes = raw(&[MAGIC, 0x1_0000, 49, 6, 32, 3, 40, 9], 64);
    let config = Config::parse(&bytes).unwrap();
    assert!(std::ptr::eq(config.handover(), &bytes[32..35]));
    assert!(std::ptr::eq(config.get(Entry::Overlay).unwrap(), &bytes[40..49]));
    assert_eq!((config.flags(), config.total_size()), (6, 49));
}

#[test]
fn each_version_has_its_own_table_and_newer_ones_are_read_as_the_latest() {
    for (minor, rows, known) in [(0, 2, 2), (1, 3, 3), (2, 4, 4), (3, 5, 5), (4, 7, 7), (9, 10, 7)]
    {
        let first = 16 + 8 * rows;
        let mut words = vec![MAGIC, 0x1_0000 | minor, first + 8 * rows, 0];
        words.extend((0..rows).flat_map(|row| [first + 8 * row, 1]));
        let bytes = raw(&words, 256);
        let config = Config::parse(&bytes).unwrap();
        assert_eq!(config.version().to_string(), format!("1.{minor}"));
        for (row, &entry) in (0..).zip(Entry::ALL) {
            let blob = [(first + 8 * row) as u8];
            assert_eq!(config.get(entry), (row < known).then_some(&blob[..]), "1.{minor} {entry}");
        }
    }
}

#[test]
fn an_empty_entry_may_have_any_offset() {
    let bytes = raw(&[MAGIC, 0x1_0000, 40, 0, 32, 8, u32::MAX, 0], 40);
    assert_eq!(Config::parse(&bytes).unwrap().get(Entry::Overlay), None);
}

#[test]
fn a_bad_header_is_refused() {
    assert_eq!(Config::parse(&[0; 15]).unwrap_err(), Error::NoHeader(15));
    assert_eq!(refusal(&[MAGIC + 1, 0x1_0000, 64, 0, 32, 8, 0, 0]), Error::Magic(MAGIC + 1));
    for major in [0, 2] {
        let error = Error::Version(Version::new(major, 1));
        assert_eq!(refusal(&[MAGIC, u32::from(major) << 16 | 1, 64, 0, 32, 8, 0, 0]), error);
    }
    for size in [0, 31, 65, u32::MAX] {
        let error = Error::TotalSize { size: size as usize, min: 32, max: 64 };
        assert_eq!(refusal(&[MAGIC, 0x1_0000, size, 0, 32, 8, 0, 0]), error);
    }
}

#[test]
fn a_bad_table_is_refused() {
    let table = |[a, b, c, d]: [u32; 4]| refusal(&[MAGIC, 0x1_0000, 56, 0, a, b, c, d]);
    let entry = Entry::Handover;
    assert_eq!(table([32, 0, 32, 8]), Error::Missing(entry));
    assert_eq!(table([24, 8, 0, 0]), Error::Overlap { entry, offset: 24, free: 32 });
    assert_eq!(table([36, 8, 0, 0]), Error::Misaligned { entry, offset: 36 });
    assert_eq!(
        table([32, 25, 0, 0]),
        Error::OutOfBounds { entry, offset: 32, size: 25, total: 56 }
    );
    assert!(matches!(table([0xffff_fff8, 48, 0, 0]), Error::OutOfBounds { .. }));
    let entry = Entry::Overlay;
    assert_eq!(table([32, 9, 40, 8]), Error::Overlap { entry, offset: 40, free: 41 });
    assert_eq!(table([48, 8, 32, 8]), Error::Overlap { entry, offset: 32, free: 56 });
}

#[test]
fn the_writer_takes_the_lowest_version_that_fits() {
    for (&entry, minor) in Entry::ALL.iter().zip([0, 0, 1, 2, 3, 4, 4]) {
        let bytes = Builder::new(b"h").blob(entry, b"x").build().unwrap();
        assert_eq!(Config::parse(&bytes).unwrap().version(), Version::new(1, minor));
    }
}

#[test]
fn the_writer_refuses_what_no_reader_would_find() {
    let (entry, version) = (Entry::ReferenceTree, Version::new(1, 1));
    let builder = Builder::new(b"h").blob(entry, b"x");
    assert_eq!(builder.version(version).build(), Err(Error::NotInVersion { entry, version }));
    let future = Version::new(1, 5);
    assert_eq!(builder.version(future).build(), Err(Error::Version(future)));
    assert_eq!(Builder::new(b"").build(), Err(Error::Missing(Entry::Handover)));
}

#[test]
fn random_blobs_come_back_and_damage_never_makes_two_overlap() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let blobs = [1, 0, 0, 0, 0, 0, 0].map(|min| vec![rng.u8(..); rng.usize(min..12)]);
        let rows = || Entry::ALL.iter().zip(&blobs);
        let builder = rows().fold(Builder::new(&[]), |all, (&entry, blob)| all.blob(entry, blob));
        let mut bytes = builder.build().unwrap();
        let config = Config::parse(&bytes).unwrap();
        assert!(rows().all(|(&entry, blob)| config.get(entry).unwrap_or_default() == blob));

        bytes[rng.usize(..32)] = rng.u8(..);
        if let Ok(config) = Config::parse(&bytes) {
            let found = Entry::ALL.iter().filter_map(|&entry| config.get(entry));
            assert!(found.map(<[u8]>::as_ptr_range).is_sorted_by(|a, b| a.end <= b.start));
        }
    }
}

#[test]
fn config_data_starts_at_the_next_page() {
    assert_eq!([1, 4096, 4097, u32::MAX].map(offset_after), [4096, 4096, 8192, 1 << 32]);
}
