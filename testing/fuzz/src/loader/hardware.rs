//! A disk, a board and a line, all in memory.

use std::cell::{Cell, RefCell};

use avb_storage::{Applet, Memory};
use loader_core::board::model::Chip;
use loader_core::board::wire::Port;
use loader_core::board::{Fuses, Lifecycle, Lock};
use loader_core::disk::Disk;
use loader_core::{Result, fault};

use crate::gpt;
use crate::input::put;

pub const DISK_SIZE: u64 = 4 << 20;

/// A disk of zeroes, and the writes to it. An access outside it is a fault.
#[derive(Clone)]
pub struct Journal {
    pub block_size: u64,
    pub writes: Vec<(u64, Vec<u8>)>,
}

impl Journal {
    /// A disk with partitions of these names and sizes in KiB.
    pub fn with(partitions: &[(&str, u32)]) -> Self {
        let (mut header, table) = gpt::build(partitions, 512);
        gpt::seal(&mut header, &table);
        Self { block_size: 512, writes: vec![(512, header), (1024, table)] }
    }
}

impl Disk for Journal {
    fn size(&self) -> u64 {
        DISK_SIZE
    }

    fn block_size(&self) -> u64 {
        self.block_size
    }

    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result {
        let end: u64 = offset + buffer.len() as u64;
        assert!(end <= DISK_SIZE, "a read outside the disk");
        buffer.fill(0);
        for (start, bytes) in &self.writes {
            let (from, to) = (offset.max(*start), end.min(start + bytes.len() as u64));
            if from < to {
                let shared: &[u8] = &bytes[(from - start) as usize..(to - start) as usize];
                put(buffer, (from - offset) as usize, shared);
            }
        }
        Ok(())
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result {
        assert!(offset + bytes.len() as u64 <= DISK_SIZE, "a write outside the disk");
        self.writes.push((offset, bytes.into()));
        Ok(())
    }

    fn flush(&mut self) -> Result {
        Ok(())
    }
}

pub type Model = Chip<fn(&[u8]) -> bool>;

/// A board right after its reset.
pub fn board(root_key_hash: [u8; 32], lifecycle: Lifecycle, is_unlocked: bool) -> Model {
    let fuses = Fuses::new(root_key_hash, lifecycle, *b"serial-1");
    let board = Model::new(fuses, [7; 32].into(), Applet::new(Memory::default(), |_| true));
    board.reset().unwrap();
    Lock { is_unlocked, nonce: [9; 30] }.write(&board).unwrap();
    board
}

/// The other end of a line. It sends fixed bytes, records what it is sent, and then goes.
pub struct Peer<'a> {
    pub unsaid: Cell<&'a [u8]>,
    pub heard: RefCell<Vec<Vec<u8>>>,
}

impl<'a> Peer<'a> {
    pub fn new(piece: &'a [u8]) -> Self {
        Self { unsaid: piece.into(), heard: RefCell::default() }
    }

    /// What fastboot has replied. Each reply must be one short, printable packet.
    pub fn replies(&self) -> Vec<String> {
        let text = |packet: &Vec<u8>| {
            let (size, text) = packet.split_first_chunk().unwrap();
            assert!(u64::from_be_bytes(*size) == text.len() as u64 && text.len() <= 256);
            assert!(text.iter().all(|byte| matches!(byte, b' '..=b'~')));
            String::from_utf8_lossy(text).into_owned()
        };
        self.heard.borrow().iter().skip(1).map(text).collect()
    }
}

impl Port for Peer<'_> {
    fn send(&self, bytes: &[u8]) -> Result {
        self.heard.borrow_mut().push(bytes.into());
        Ok(())
    }

    fn receive(&self, buffer: &mut [u8]) -> Result {
        let split = self.unsaid.take().split_at_checked(buffer.len());
        let (piece, rest) = split.ok_or_else(|| fault!(ConnectionLost, "the peer has gone"))?;
        buffer.copy_from_slice(piece);
        self.unsaid.set(rest);
        Ok(())
    }
}

/// What a fastboot client sends over TCP.
pub fn packets(all: &[&[u8]]) -> Vec<u8> {
    let mut stream: Vec<u8> = b"FB01".into();
    for packet in all {
        stream.extend((packet.len() as u64).to_be_bytes());
        stream.extend(*packet);
    }
    stream
}
