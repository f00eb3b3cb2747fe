//! The console: a 16550 UART between the guest and the VMM's terminal.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow};
use rustix::termios::{InputModes, LocalModes, OptionalActions, tcgetattr, tcsetattr};
use vm_superio::Serial;
use vm_superio::serial::NoEvents;

use crate::bus::lock;
use crate::machine::Interrupt;

pub struct Uart(Mutex<Serial<Interrupt, NoEvents, Box<dyn Write + Send>>>);

impl Uart {
    pub fn new(interrupt: Interrupt, output: impl Write + Send + 'static) -> Self {
        Self(Mutex::new(Serial::new(interrupt, Box::new(output))))
    }

    pub fn read(&self, register: u8) -> u8 {
        lock(&self.0).read(register)
    }

    pub fn write(&self, register: u8, value: u8) -> Result<()> {
        lock(&self.0).write(register, value).map_err(|error| anyhow!("the console fails: {error}"))
    }

    /// Types all of `input` into the guest, as fast as the guest takes it. A terminal passes each
    /// key on at once, except for Ctrl-C; `pvmfw-tool` restores its settings.
    pub fn type_from(&self, input: File) {
        if let Ok(mut settings) = tcgetattr(&input) {
            settings.local_modes -= LocalModes::ICANON | LocalModes::ECHO | LocalModes::IEXTEN;
            settings.input_modes -= InputModes::ICRNL | InputModes::IXON;
            let _ = tcsetattr(&input, OptionalActions::Now, &settings);
        }
        for byte in BufReader::new(input).bytes().map_while(Result::ok) {
            while !matches!(lock(&self.0).enqueue_raw_bytes(&[byte]), Ok(1)) {
                thread::sleep(Duration::from_millis(10));
            }
        }
    }
}

/// Passes the console's output on, and calls `action` once when that has shown `text`.
pub struct Watched<F> {
    output: File,
    text: VecDeque<u8>,
    recent: VecDeque<u8>,
    action: Option<F>,
}

impl<F> Watched<F> {
    pub fn new(output: File, text: &str, action: Option<F>) -> Self {
        Self { output, text: text.bytes().collect(), recent: VecDeque::new(), action }
    }
}

impl<F: FnOnce() -> Result<()>> Write for Watched<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.output.write_all(bytes)?;
        for &byte in bytes {
            self.recent.push_back(byte);
            if self.recent.len() > self.text.len() {
                self.recent.pop_front();
            }
            if let Some(action) = self.action.take_if(|_| self.recent == self.text) {
                action().map_err(|error| io::Error::other(format!("{error:#}")))?;
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
