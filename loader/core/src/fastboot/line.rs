//! TCP connections, one after another, over a line that never closes. This is how a host passes
//! fastboot to a machine without a network.
//!
//! A frame is a little-endian u32, then that many bytes. An empty one ends its sender's half of a
//! connection. The device also sends one before each, to say that it is ready, so that no client
//! is passed to a device that is about to reset.

use alloc::vec;
use core::cell::Cell;

use super::Fastboot;
use crate::Result;
use crate::board::wire::Port;
use crate::misc::Request;

/// The most bytes in a frame.
pub const MAX_FRAME: usize = 1 << 16;

/// Sends one frame.
pub fn send(line: &dyn Port, bytes: &[u8]) -> Result {
    line.send(&[&(bytes.len() as u32).to_le_bytes()[..], bytes].concat())
}

/// Receives the size of the next frame.
pub fn next_size(line: &dyn Port) -> Result<usize> {
    let mut size = [0; 4];
    line.receive(&mut size)?;
    Some(u32::from_le_bytes(size) as usize)
        .filter(|&size| size <= MAX_FRAME)
        .ok_or(fault!(ConnectionLost, "a frame is too large"))
}

/// Serves each client in turn, until one asks for a reboot.
pub fn serve(fastboot: &mut Fastboot<'_, '_>, line: &dyn Port) -> Result<Request> {
    loop {
        send(line, &[])?;
        let connection = Connection { line, left: Cell::new(Some(0)) };
        let ending = fastboot.serve(&connection);
        send(line, &[])?;
        // The host closes its half only once it has passed on all of ours.
        let mut rest = vec![0; MAX_FRAME];
        while connection.take(&mut rest)? > 0 {}
        if ending.is_ok() {
            return ending;
        }
    }
}

/// One client's connection, as a [`Port`] over the line's frames.
struct Connection<'a> {
    line: &'a dyn Port,
    /// What is left of the frame, or nothing once the host has closed its half.
    left: Cell<Option<usize>>,
}

impl Connection<'_> {
    /// Receives some bytes into the start of `buffer`, and returns how many. Once the host has
    /// closed its half, that is 0.
    fn take(&self, buffer: &mut [u8]) -> Result<usize> {
        if self.left.get() == Some(0) {
            self.left.set(Some(next_size(self.line)?).filter(|&size| size > 0));
        }
        let Some(left) = self.left.get() else { return Ok(0) };
        let size = left.min(buffer.len());
        self.left.set(Some(left - size));
        self.line.receive(&mut buffer[..size]).map(|()| size)
    }
}

impl Port for Connection<'_> {
    fn send(&self, bytes: &[u8]) -> Result {
        send(self.line, bytes)
    }

    fn receive(&self, mut buffer: &mut [u8]) -> Result {
        while !buffer.is_empty() {
            let size = self.take(buffer)?;
            demand!(size > 0, ConnectionLost, "the client has gone");
            buffer = &mut buffer[size..];
        }
        Ok(())
    }
}
