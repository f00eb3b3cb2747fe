//! The secure element's commands and its stored memory, and both ends of the board's wire.

use std::cell::RefCell;

use avb_storage::{AID, Applet, Client, MORE_REGISTERS, Memory, STORAGE_REGISTERS};
use loader_core::avb_ops::{AvbOps, Colour};
use loader_core::board::model::Chip;
use loader_core::board::wire::{Remote, serve};
use loader_core::board::{Board, Driver, Fuses, Lifecycle, Lock, is_unlock_allowed};
use zerocopy::IntoBytes;

use super::hardware::{Peer, board};
use crate::input::{self, array};

const REGISTERS: usize = STORAGE_REGISTERS + MORE_REGISTERS;
const PRIVILEGED: u8 = 1;
const STORE_FAILS: u8 = 2;
const OK: &[u8] = b"\x90\0";

pub fn run(data: &[u8]) -> bool {
    let [options, memory, requests, answers] = input::parts(data);
    let [options] = array(options, 0);
    let commands: Vec<&[u8]> = input::split(data).skip(4).collect();
    card(options, memory, &commands) & board_side(requests) & loader_side(answers)
}

fn card(options: u8, memory: &[u8], commands: &[&[u8]]) -> bool {
    let Some(memory) = Memory::parse(memory) else { return false };
    let stored: RefCell<Memory> = memory.clone().into();
    let store = |bytes: &[u8]| {
        if options & STORE_FAILS == 0 {
            stored.replace(Memory::parse(bytes).unwrap());
        }
        options & STORE_FAILS == 0
    };
    let fuses = Fuses::new([0; 32], Lifecycle::Locked, [0; 8]);
    let chip = Chip::new(fuses, [0; 32].into(), Applet::new(memory, store));
    let is_privileged: bool = options & PRIVILEGED != 0 && chip.reset().is_ok();
    let before: Vec<u64> = indexes(&chip);
    chip.applet.borrow_mut().reset();

    let mut is_accepted: bool = true;
    for command in commands {
        let old: Memory = stored.borrow().clone();
        let is_done: bool = chip.applet.borrow_mut().process(command).ends_with(OK);
        assert!(is_done || old == *stored.borrow(), "a refused command has changed something");
        is_accepted &= is_done;
    }
    assert!(is_privileged || indexes(&chip) == before, "an index has changed without BOOT_PRIV");
    let applet = Applet::new(stored.borrow().clone(), |_: &[u8]| true);
    assert_eq!(indexes(&Chip::new(fuses, [0; 32].into(), applet)), indexes(&chip));
    is_accepted
}

fn indexes(board: &dyn Board) -> Vec<u64> {
    let client = Client::select(board).unwrap();
    (0..REGISTERS).map(|number| client.index(number).unwrap()).collect()
}

/// The system has the line, after the boot.
fn board_side(requests: &[u8]) -> bool {
    let (board, peer) = (board([0; 32], Lifecycle::Locked, false), Peer::new(requests));
    let (secret, lock) = (board.take_secret().unwrap(), Lock::read(&board));
    board.applet.borrow_mut().drop_privilege();
    while serve(&board, &peer).is_ok() {}
    assert_eq!(Lock::read(&board), lock);
    assert_eq!(indexes(&board), [0; REGISTERS]);
    let answers: Vec<Vec<u8>> = peer.heard.take();
    assert!(!answers.iter().any(|answer| answer[2..] == *secret));
    !answers.is_empty() && answers.iter().all(|answer| answer[1] == 0)
}

fn loader_side(answers: &[u8]) -> bool {
    let remote = Remote(Peer::new(answers));
    let driver = Driver::new(&remote, [0; 32]);
    let is_accepted: bool = remote.take_secret().is_ok()
        & driver.is_unlocked().is_ok()
        & is_unlock_allowed(&remote).is_ok()
        & driver.set_rollback_index(2, 5).is_ok();
    let _ = driver.handle_result(Colour::Green, [None; 6]);
    is_accepted
}

/// Messages on the wire, each a first byte and the rest.
fn messages(all: &[(u8, &[u8])]) -> Vec<u8> {
    all.iter().flat_map(|(first, rest)| [&[rest.len() as u8 + 1, *first], *rest].concat()).collect()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let apdu = |header: &[u8; 4], data: &[u8]| [&header[..], &[data.len() as u8], data].concat();
    let (select, load) = (apdu(b"\0\xa4\x04\0", AID), apdu(b"\x80\x01\x0b\0", &[]));
    let extend: Vec<u8> = apdu(b"\x80\x02\x01\0", &[3; 32]);
    let (index, bound) = (apdu(b"\x80\x03\x02\0", &[1; 8]), apdu(b"\x80\x03\x0a\0", &[2; 64]));
    let requests = messages(&[(0, &select), (0, &load), (0, &bound), (1, &[]), (3, &[0; 19])]);

    let fuses = Fuses::new([0; 32], Lifecycle::Locked, [0; 8]);
    let (register, number) = ([&[1; 32], OK].concat(), [&[0; 8], OK].concat());
    let answers = [&[7; 32], OK, &register, fuses.as_bytes(), OK, &register, OK, &number, OK, OK];
    let answers: Vec<u8> = messages(&answers.map(|answer| (0, answer)));

    let memory = Memory::default();
    let seed = |options: u8, last: &[u8]| {
        let memory: &[u8] = &memory.to_stored();
        input::join(&[&[options], memory, &requests, &answers, &select, &load, &extend, last])
    };
    vec![
        seed(PRIVILEGED, &index),
        seed(0, &bound),
        seed(PRIVILEGED, &apdu(b"\x80\x03\x58\0", &[1; 8])),
    ]
}
