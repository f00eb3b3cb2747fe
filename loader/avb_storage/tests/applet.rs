//! The applet, against its specification's transcripts and its policy.

use std::cell::{Cell, RefCell};

use avb_storage::{Applet, Client, Error, Memory, Store, Transport};

const SELECT: &str = "00A4040010A000000476504958454C424F4F540100";
const DATA: &str = "1122334455667788990011223344556677889900112233445566778899001122";
const OTHER: &str = "112233445566778899001122334455667788990011223344556677889900FFFF";
const EXTENDED: &str = "7C707B54A48389F1198610FFEB8D27642B5CBE47B95129882D505566114DA3D1";

fn blank() -> Applet<impl Store> {
    Applet::new(Memory::default(), |_: &[u8]| true)
}

fn ask(applet: &mut Applet<impl Store>, command: &str) -> String {
    hex::encode_upper(applet.process(&hex::decode(command).unwrap()))
}

/// One transcript: the applet is selected, gets the command, and the card's manager is selected.
#[track_caller]
fn replay(applet: &mut Applet<impl Store>, command: &str, answer: &str) {
    let answers = [SELECT, command, "00A4040000"].map(|command| ask(applet, command));
    assert_eq!(answers, ["9000", answer, "6F108408A000000151000000A5049F6501FF9000"], "{command}");
    applet.reset();
}

/// The transcripts leave out the changes of BOOT_PRIV between them.
#[test]
fn every_transcript_replays() {
    let applet = &mut blank();
    replay(applet, "80030200080102030405060708", "6985");
    replay(applet, "80010200", "00000000000000009000");
    assert!(applet.assert_privilege());
    replay(applet, "80030200080102030405060708", "9000");
    applet.drop_privilege();
    replay(applet, "80010200", "01020304050607089000");

    replay(applet, &format!("8002000020{DATA}"), &format!("{EXTENDED}9000"));
    replay(applet, "80010000", &format!("{EXTENDED}9000"));

    assert!(applet.assert_privilege());
    applet.drop_privilege();
    replay(applet, &format!("80030A0040{DATA}{EXTENDED}"), "9000");
    replay(applet, "80010A00", &format!("{DATA}9000"));
    replay(applet, &format!("80030A0040{OTHER}{EXTENDED}"), "6985");
    replay(applet, &format!("8002000020{DATA}"), &format!("{EXTENDED}9000"));
    replay(applet, &format!("80030A0040{OTHER}{EXTENDED}"), "9000");
    replay(applet, "80010A00", &format!("{OTHER}9000"));
}

#[test]
fn each_mistake_has_its_status() {
    let applet = &mut blank();
    assert_eq!([ask(applet, "80010200"), ask(applet, SELECT)], ["6985", "9000"]);
    applet.reset();
    assert_eq!(ask(applet, "80010200"), "6985");
    for (command, unprivileged, privileged) in [
        ("8001", "6700", "6700"),
        ("00A4040002A000", "6A82", "6A82"),
        ("00A4000000", "6A86", "6A86"),
        ("90010200", "6E00", "6E00"),
        ("80000000", "6D00", "6D00"),
        ("80010C00", "6A86", "6A86"),
        ("80010201", "6A86", "6A86"),
        ("800102000100", "6700", "6700"),
        (&format!("8002020020{DATA}"), "6A86", "6A86"),
        ("800200000100", "6700", "6700"),
        (&format!("8003000020{DATA}"), "6985", "6985"),
        ("800309000100", "6985", "6700"),
        ("800309000800", "6985", "6700"),
        (&format!("80030A0240{DATA}{DATA}"), "6A86", "6A86"),
        (&format!("80030C0040{DATA}{DATA}"), "6A86", "6A86"),
        (&format!("80030B0020{DATA}"), "6700", "6700"),
    ] {
        applet.drop_privilege();
        replay(applet, command, unprivileged);
        assert!(applet.assert_privilege());
        replay(applet, command, privileged);
    }
}

#[test]
fn the_stored_selector_names_the_register_that_must_match() {
    let applet = &mut blank();
    replay(applet, &format!("80030B0140{DATA}{EXTENDED}"), "9000");
    replay(applet, &format!("8002000020{DATA}"), &format!("{EXTENDED}9000"));
    replay(applet, &format!("80030B0040{OTHER}{EXTENDED}"), "6985");
    replay(applet, &format!("8002010020{DATA}"), &format!("{EXTENDED}9000"));
    replay(applet, &format!("80030B0040{OTHER}{EXTENDED}"), "9000");
}

struct Reader<S>(RefCell<Applet<S>>);

impl<S: Store> Transport for Reader<S> {
    fn transmit(&self, command: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(self.0.borrow_mut().process(command))
    }
}

#[test]
fn a_change_counts_only_once_it_is_stored() {
    let (stored, has_power) = (RefCell::new(vec![]), Cell::new(true));
    let store = |memory: &[u8]| has_power.get().then(|| stored.replace(memory.into())).is_some();
    let reader = Reader(Applet::new(Memory::default(), store).into());
    assert!(reader.0.borrow_mut().assert_privilege());
    let client = Client::select(&reader).unwrap();
    client.set_index(7, 0x0102).unwrap();
    client.set_bound(1, &[1; 32], &[2; 32]).unwrap();
    let register = client.extend(1, &[3; 32]).unwrap();

    has_power.set(false);
    let failed = [
        client.set_index(7, 9),
        client.set_bound(1, &[9; 32], &[9; 32]),
        client.extend(1, &[9; 32]).map(drop),
    ];
    assert_eq!(failed, [Err(Error::Status(0x6581)); 3]);
    assert!(!reader.0.borrow_mut().assert_privilege());
    let again = Reader(Applet::new(Memory::parse(&stored.borrow()).unwrap(), store).into());
    for client in [client, Client::select(&again).unwrap()] {
        assert_eq!(
            (client.index(7), client.bound(1), client.configuration(1)),
            (Ok(0x0102), Ok([1; 32]), Ok(register))
        );
        assert_eq!(client.index(35), Err(Error::NoRegister));
    }
    assert_eq!(ask(&mut again.0.borrow_mut(), "80010900"), "00000000000001029000");
}

#[test]
fn without_privilege_no_commands_change_an_index_or_an_unreachable_binding() {
    let (reader, mut rng) = (Reader(blank().into()), fastrand::Rng::with_seed(7));
    assert!(reader.0.borrow_mut().assert_privilege());
    Client::select(&reader).unwrap().set_bound(1, &[1; 32], &[0xff; 32]).unwrap();
    reader.0.borrow_mut().drop_privilege();
    let mut accepted = 0;
    for _ in 0..50_000 {
        let size = rng.choice([0, 8, 32, 64, 65]).unwrap();
        let mut command = vec![
            rng.choice([0, 0x80, 0x80]).unwrap(),
            rng.u8(..5),
            rng.u8(..13) + rng.choice([0, 0, 60, 80]).unwrap(),
            rng.u8(..3),
            size,
        ];
        command.resize(5 + usize::from(size), rng.choice([0, 0xff]).unwrap());
        command.truncate(rng.usize(..400));
        accepted += usize::from(reader.transmit(&command).unwrap().ends_with(&[0x90, 0]));
    }
    let client = Client::select(&reader).unwrap();
    assert!(accepted > 100 && (0..35).all(|number| client.index(number) == Ok(0)));
    assert_eq!(client.bound(1), Ok([1; 32]));
}

#[test]
fn the_memory_stays_in_version_1_until_it_needs_a_further_register() {
    let stored = RefCell::new(vec![]);
    let store = |memory: &[u8]| {
        stored.replace(memory.into());
        true
    };
    let reader = Reader(Applet::new(Memory::default(), store).into());
    assert!(reader.0.borrow_mut().assert_privilege());
    let client = Client::select(&reader).unwrap();
    (0..8).for_each(|number| client.set_index(number, 100 + number as u64).unwrap());
    let first = stored.borrow().clone();
    assert!(first.starts_with(b"PVMFWSE\x01") && first.len() == 266);

    (8..35).for_each(|number| client.set_index(number, 100 + number as u64).unwrap());
    let second = stored.borrow().clone();
    assert!(second.starts_with(b"PVMFWSE\x02") && second[8..266] == first[8..]);
    for (memory, count) in [(&first, 8), (&second, 35)] {
        let again = Reader(Applet::new(Memory::parse(memory).unwrap(), |_: &[u8]| true).into());
        let client = Client::select(&again).unwrap();
        for number in 0..35 {
            assert_eq!(
                client.index(number),
                Ok(if number < count { 100 + number as u64 } else { 0 })
            );
            assert_eq!(client.set_index(number, 0), Err(Error::Status(0x6985)));
        }
        assert_eq!(Memory::parse(&memory[..memory.len() - 1]), None);
    }
    assert_eq!(ask(&mut reader.0.borrow_mut(), "80015A00"), "00000000000000869000");
    for beside in ["80013F00", "80015B00"] {
        assert_eq!(ask(&mut reader.0.borrow_mut(), beside), "6A86");
    }
}
