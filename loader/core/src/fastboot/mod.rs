//! The device's side of fastboot, Android's protocol for flashing. The same code serves in BL2, in
//! recovery as fastbootd, and on a host in `pvmfw-device fastboot`.

mod commands;
pub mod line;
mod logical;
mod policy;
mod signed;
mod sparse;
mod variables;

use alloc::string::{String, ToString};
use alloc::{format, vec};

pub use self::logical::super_size;
use crate::board::Board;
use crate::board::wire::Port;
use crate::disk::Drive;
use crate::misc::Request;
use crate::{Cause, Error, Result};

const HANDSHAKE: &[u8; 4] = b"FB01";
const MAX_COMMAND: u64 = 4096;
const MAX_REPLY: usize = 256;

/// A fastboot server for one device.
pub struct Fastboot<'a, 'd> {
    drive: &'a mut Drive<'d>,
    board: &'a dyn Board,
    buffer: &'a mut [u8],
    /// How much of the buffer the last whole download filled.
    downloaded: usize,
    is_userspace: bool,
}

/// What follows a command that has succeeded.
enum Done {
    Okay(String),
    Reboot(Request),
}

impl<'a, 'd> Fastboot<'a, 'd> {
    /// A server whose downloads go into `buffer`. With `is_userspace` it acts as fastbootd, which
    /// has no BOOT_PRIV but can change logical partitions.
    pub fn new(
        drive: &'a mut Drive<'d>,
        board: &'a dyn Board,
        buffer: &'a mut [u8],
        is_userspace: bool,
    ) -> Self {
        Self { drive, board, buffer, downloaded: 0, is_userspace }
    }

    /// Serves one TCP connection. It returns an error when the client goes. If the client asks for
    /// a reboot, it returns that request, which is in `misc` by then.
    pub fn serve(&mut self, port: &dyn Port) -> Result<Request> {
        let mut hello = [0; 4];
        port.receive(&mut hello)?;
        demand!(
            hello.starts_with(b"FB") && hello[2..] >= HANDSHAKE[2..],
            ConnectionLost,
            "this is no fastboot client"
        );
        port.send(HANDSHAKE)?;
        loop {
            match self.next_command(port) {
                Ok(Done::Okay(text)) => reply(port, "OKAY", &text)?,
                Ok(Done::Reboot(request)) => {
                    // The request stands, whether or not the client hears of it.
                    let _ = reply(port, "OKAY", "");
                    return Ok(request);
                }
                Err(error) => {
                    reply(port, "FAIL", &error.to_string())?;
                    if error.is_fatal() {
                        return Err(error);
                    }
                }
            }
        }
    }

    fn next_command(&mut self, port: &dyn Port) -> Result<Done> {
        let mut command = vec![0; packet_size(port, MAX_COMMAND)?];
        port.receive(&mut command).map_err(Error::because(Cause::ConnectionLost))?;
        demand!(
            command.iter().all(|byte| matches!(byte, b' '..=b'~')),
            BadCommand,
            "a command must be printable ASCII"
        );
        let command = String::from_utf8_lossy(&command);
        self.execute(&command, port).inspect_err(|error| {
            // A client asks for variables that may not exist, and would print a code for each.
            if !command.starts_with("getvar") {
                // If the client has gone, the FAIL that follows shows it.
                let _ = reply(port, "INFO", &format!("code: {}", error.cause().code()));
            }
        })
    }

    fn download(&mut self, size: &str, port: &dyn Port) -> Result {
        self.downloaded = 0;
        let is_hex = size.len() == 8 && size.bytes().all(|byte| byte.is_ascii_hexdigit());
        let size = usize::from_str_radix(size, 16).ok().filter(|&size| is_hex && size > 0);
        let (size, limit) = (
            size.ok_or_else(|| fault!(BadCommand, "a size is 8 hex digits, and not 0"))?,
            self.buffer.len(),
        );
        let mut rest = self
            .buffer
            .get_mut(..size)
            .ok_or_else(|| fault!(TooLarge, "{size} bytes are more than the buffer's {limit}"))?;
        reply(port, "DATA", &format!("{size:08x}"))?;
        while !rest.is_empty() {
            let piece;
            (piece, rest) =
                packet_size(port, rest.len() as u64).map(|size| rest.split_at_mut(size))?;
            port.receive(piece).map_err(Error::because(Cause::ConnectionLost))?;
        }
        self.downloaded = size;
        Ok(())
    }
}

/// Receives the size of the next packet. After an error here the stream cannot be followed, so the
/// connection ends.
fn packet_size(port: &dyn Port, limit: u64) -> Result<usize> {
    let mut size = [0; 8];
    port.receive(&mut size).map_err(Error::because(Cause::ConnectionLost))?;
    match u64::from_be_bytes(size) {
        size if size <= limit => Ok(size as usize),
        size => Err(fault!(
            ConnectionLost,
            "a packet of {size} bytes is more than the {limit} that may come"
        )),
    }
}

fn reply(port: &dyn Port, kind: &str, text: &str) -> Result {
    let plain = text.chars().map(|c| if matches!(c, ' '..='~') { c as u8 } else { b'?' });
    let packet: vec::Vec<_> = kind.bytes().chain(plain).take(MAX_REPLY).collect();
    port.send(&[&(packet.len() as u64).to_be_bytes()[..], &packet].concat())
}

/// Tells the client of each 256 MiB of long work, since it gives up after 30 seconds of silence.
/// `more` bytes have just followed those that were `done`. A failure to tell it is ignored: a
/// client that has gone must not stop a wipe.
fn keep_waiting(port: &dyn Port, done: u64, more: u64) {
    if (done + more) >> 28 != done >> 28 {
        let _ = reply(port, "INFO", &format!("{} MiB", (done + more) >> 20));
    }
}

impl core::fmt::Debug for Fastboot<'_, '_> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("Fastboot").field("is_userspace", &self.is_userspace).finish_non_exhaustive()
    }
}
