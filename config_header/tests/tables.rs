//! Entries 4 to 6, against bytes laid out by hand.

use config_header::{Entry, Error, ReservedBlob, RollbackPolicy, read_keys, write_keys};

fn words(words: &[u32], data: &[u8]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).chain(data.iter().copied()).collect()
}

#[test]
fn reserved_memory_has_records_of_five_words() {
    let blobs =
        [ReservedBlob::new("a", "x,y", b"12", true), ReservedBlob::new("b", "z", b"3", false)];
    let bytes = words(&[2, 0, 6, 2, 2, 1, 8, 12, 1, 10, 0], b"a\0x,y\x0012b\0z\x003");
    assert_eq!(ReservedBlob::write_all(&blobs).as_ref(), Ok(&bytes));
    assert_eq!(ReservedBlob::read_all(&bytes).unwrap(), blobs);

    let entry = Entry::ReservedMemory;
    // A name that has no end, a blob on top of the first, an empty one, and one past the end.
    for (word, value) in [(6, 12), (7, 7), (8, 0), (8, 2), (8, u32::MAX), (9, 99)] {
        let mut bytes = bytes.clone();
        bytes[4 * word..][..4].copy_from_slice(&value.to_le_bytes());
        assert_eq!(
            ReservedBlob::read_all(&bytes),
            Err(Error::Record { entry, index: 1 }),
            "{word}"
        );
    }
    let touching = words(&[2, 0, 2, 2, 0, 0, 0, 4, 1, 0, 0], b"a\x00123");
    assert_eq!(ReservedBlob::read_all(&touching).unwrap()[1].bytes, b"3");
    let overlapping = words(&[2, 0, 1, 3, 0, 0, 0, 3, 1, 0, 0], b"\x00123");
    assert_eq!(ReservedBlob::read_all(&overlapping), Err(Error::Record { entry, index: 1 }));
    for blob in
        [ReservedBlob::new("a\0", "x", b"1", false), ReservedBlob::new("a", "x", b"", false)]
    {
        assert_eq!(ReservedBlob::write_all(&[blob]), Err(Error::Record { entry, index: 0 }));
    }
}

#[test]
fn keys_have_records_of_32_bytes() {
    let bytes = words(&[2, 3, 0, 0, 0, 0, 0, 0, 0, 0x3_0002, 0, 0, 0, 0, 0, 0, 0], b"abcde");
    assert_eq!(write_keys(&[b"abc", b"de"]).as_ref(), Ok(&bytes));
    assert_eq!(read_keys(&bytes).unwrap(), [&b"abc"[..], b"de"]);
    let past_16_bits = write_keys(&[&[0; 2056][..]; 33]);
    assert_eq!(past_16_bits, Err(Error::Record { entry: Entry::Keys, index: 32 }));
}

#[test]
fn policies_have_records_of_32_bytes() {
    let policies =
        [RollbackPolicy::new("a", Some(7), None), RollbackPolicy::new("b", None, Some(1))];
    let bytes = words(&[2, 7, 0, 0, 0xffff, 0, 0, 0, 0, !0, !0, 2, 1, 0, 0, 0, 0], b"a\0b\0");
    assert_eq!(RollbackPolicy::write_all(&policies).as_ref(), Ok(&bytes));
    assert_eq!(RollbackPolicy::read_all(&bytes).unwrap(), policies);
}

#[test]
fn a_count_must_fit_the_blob_and_the_limit() {
    let record = [1, 0, 0, 0, 0, 0, 0, 0];
    let table =
        |count: u32, records: usize| words(&[&[count], &record.repeat(records)[..]].concat(), b"k");
    assert_eq!(read_keys(&table(256, 256)).map(|keys| keys.len()), Ok(256));
    for bytes in [vec![0; 3], table(2, 1), table(u32::MAX, 1), table(257, 257)] {
        assert_eq!(read_keys(&bytes), Err(Error::Count(Entry::Keys)));
    }
}
