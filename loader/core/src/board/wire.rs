//! A [`Board`] at the other end of a serial line, which is how QEMU reaches the model.
//!
//! A message is a size of one byte, then that many bytes. A request starts with its kind, and an
//! answer with 0 for success. No request asserts BOOT_PRIV, so it is safe for Linux to use the line
//! too.

use alloc::vec;
use alloc::vec::Vec;

use avb_storage::Transport;
use zerocopy::{IntoBytes, TryFromBytes};
use zeroize::Zeroizing;

use super::{Board, Fuses, Report};
use crate::{Cause, Error, Result};

const APDU: u8 = 0;
const FUSES: u8 = 1;
const SECRET: u8 = 2;
const END_BOOT: u8 = 3;

/// One end of a two-way stream of bytes, such as a serial line or a socket.
pub trait Port {
    /// Sends all of `bytes`.
    fn send(&self, bytes: &[u8]) -> Result;

    /// Fills `buffer`.
    fn receive(&self, buffer: &mut [u8]) -> Result;
}

fn send(port: &dyn Port, first: u8, rest: &[u8]) -> Result {
    let size = u8::try_from(1 + rest.len()).map_err(Error::because(Cause::ConnectionLost))?;
    port.send(&Zeroizing::new([&[size, first], rest].concat()))
}

fn receive(port: &dyn Port) -> Result<Zeroizing<Vec<u8>>> {
    let mut size = [0];
    port.receive(&mut size)?;
    let mut message = Zeroizing::new(vec![0; size[0].into()]);
    port.receive(&mut message).map(|()| message)
}

/// Answers one request from `port`. It fails only if the port does: an error of `board` goes into
/// the answer.
pub fn serve(board: &dyn Board, port: &dyn Port) -> Result {
    let answer = match &receive(port)?[..] {
        [APDU, command @ ..] => board.transmit(command).ok(),
        [FUSES] => board.fuses().ok().map(|fuses| fuses.as_bytes().into()),
        [SECRET] => board.take_secret().ok().map(|secret| secret.to_vec()),
        [END_BOOT, report @ ..] => Report::try_read_from_bytes(report)
            .ok()
            .and_then(|report| board.end_boot(&report).ok())
            .map(|()| Vec::new()),
        _ => None,
    };
    send(port, answer.is_none().into(), &Zeroizing::new(answer.unwrap_or_default()))
}

/// A [`Board`] that sends each call over a port, to a [`serve`] at the other end.
#[derive(Debug)]
pub struct Remote<P>(pub P);

impl<P: Port> Remote<P> {
    fn ask<T>(&self, kind: u8, data: &[u8], read: impl FnOnce(&[u8]) -> Option<T>) -> Result<T> {
        let answer = send(&self.0, kind, data).and_then(|()| receive(&self.0));
        let answer = answer.map_err(|error| error.with_cause(Cause::BoardIo))?;
        answer
            .strip_prefix(&[0])
            .and_then(read)
            .ok_or(fault!(BoardRefused, "the board refuses a request"))
    }
}

impl<P: Port> Transport for Remote<P> {
    fn transmit(&self, command: &[u8]) -> Result<Vec<u8>, avb_storage::Error> {
        self.ask(APDU, command, |answer| Some(answer.into())).or(Err(avb_storage::Error::Transport))
    }
}

impl<P: Port> Board for Remote<P> {
    fn fuses(&self) -> Result<Fuses> {
        self.ask(FUSES, &[], |answer| Fuses::try_read_from_bytes(answer).ok())
    }

    fn take_secret(&self) -> Result<Zeroizing<[u8; 32]>> {
        self.ask(SECRET, &[], |answer| answer.try_into().ok().map(Zeroizing::new))
    }

    fn end_boot(&self, report: &Report) -> Result {
        self.ask(END_BOOT, report.as_bytes(), |_| Some(()))
    }
}

/// A file or a socket as a [`Port`].
#[cfg(feature = "std")]
#[derive(Debug)]
pub struct Stream<T>(pub T);

#[cfg(feature = "std")]
impl<T> Port for Stream<T>
where
    for<'a> &'a T: std::io::Read + std::io::Write,
{
    fn send(&self, bytes: &[u8]) -> Result {
        std::io::Write::write_all(&mut &self.0, bytes)
            .map_err(Error::because(Cause::ConnectionLost))
    }

    fn receive(&self, buffer: &mut [u8]) -> Result {
        std::io::Read::read_exact(&mut &self.0, buffer)
            .map_err(Error::because(Cause::ConnectionLost))
    }
}
