//! The client, through which the bootloader reads and writes the applet's registers.

use alloc::vec::Vec;

use crate::{
    AID, CLASS, EXTEND, FIRST_BOUND, FIRST_MORE, FIRST_STORAGE, LOAD, MORE_REGISTERS, SELECT,
    STORAGE_REGISTERS, STORE, status,
};

/// Why a call failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Error {
    #[error("the secure element does not answer")]
    Transport,
    #[error("the secure element's answer is malformed")]
    Malformed,
    #[error("the secure element answers {0:04X}")]
    Status(u16),
    #[error("the secure element has no such register")]
    NoRegister,
}

/// A connection to a secure element.
pub trait Transport {
    /// Sends one command, and returns the answer with its status.
    fn transmit(&self, command: &[u8]) -> Result<Vec<u8>, Error>;
}

/// A client of the selected applet. Its methods number each kind of register from 0.
#[derive(Debug)]
pub struct Client<'a, T: ?Sized>(&'a T);

impl<'a, T: Transport + ?Sized> Client<'a, T> {
    /// Selects the applet.
    pub fn select(transport: &'a T) -> Result<Self, Error> {
        let client = Self(transport);
        client.call(SELECT, AID).map(|[]| client)
    }

    /// Reads a configuration register.
    pub fn configuration(&self, number: usize) -> Result<[u8; 32], Error> {
        self.call([CLASS, LOAD, slot(0, 2, number)?, 0], &[])
    }

    /// Extends a configuration register, and returns its new value.
    pub fn extend(&self, number: usize, data: &[u8; 32]) -> Result<[u8; 32], Error> {
        self.call([CLASS, EXTEND, slot(0, 2, number)?, 0], data)
    }

    /// Reads a storage register, as a big-endian number.
    pub fn index(&self, number: usize) -> Result<u64, Error> {
        match self.call([CLASS, LOAD, storage_slot(number)?, 0], &[]) {
            // Android's applet answers so for the registers that it lacks.
            Err(Error::Status(status::WRONG_PARAMETERS)) => Err(Error::NoRegister),
            answer => answer.map(u64::from_be_bytes),
        }
    }

    /// Sets a storage register.
    pub fn set_index(&self, number: usize, value: u64) -> Result<(), Error> {
        self.call([CLASS, STORE, storage_slot(number)?, 0], &value.to_be_bytes()).map(|[]| ())
    }

    /// Reads a bound register's value.
    pub fn bound(&self, number: usize) -> Result<[u8; 32], Error> {
        self.call([CLASS, LOAD, slot(FIRST_BOUND, 2, number)?, 0], &[])
    }

    /// Sets a bound register. Without BOOT_PRIV it can then be set only while the first
    /// configuration register equals `binding`.
    pub fn set_bound(
        &self,
        number: usize,
        value: &[u8; 32],
        binding: &[u8; 32],
    ) -> Result<(), Error> {
        let header = [CLASS, STORE, slot(FIRST_BOUND, 2, number)?, 0];
        self.call(header, [*value, *binding].as_flattened()).map(|[]| ())
    }

    fn call<const N: usize>(&self, header: [u8; 4], data: &[u8]) -> Result<[u8; N], Error> {
        // The byte behind the header is the data's size. Without data it is 0, which asks for an
        // answer of any size.
        let answer = self.0.transmit(&[&header[..], &[data.len() as u8], data].concat())?;
        let (data, &status) = answer.split_last_chunk().ok_or(Error::Malformed)?;
        match u16::from_be_bytes(status) {
            status::OK => data.try_into().or(Err(Error::Malformed)),
            status => Err(Error::Status(status)),
        }
    }
}

fn slot(first: usize, count: usize, number: usize) -> Result<u8, Error> {
    if number < count { Ok((first + number) as u8) } else { Err(Error::NoRegister) }
}

fn storage_slot(number: usize) -> Result<u8, Error> {
    match number.checked_sub(STORAGE_REGISTERS) {
        None => slot(FIRST_STORAGE, STORAGE_REGISTERS, number),
        Some(more) => slot(FIRST_MORE, MORE_REGISTERS, more),
    }
}
