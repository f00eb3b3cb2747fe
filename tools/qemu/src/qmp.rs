//! QEMU's control socket, QMP. QEMU exits with 0 after a reset too, so only this socket tells how a
//! VM ended.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Result, bail};
use serde_json::{Value, json};

pub struct Qmp {
    stream: BufReader<UnixStream>,
    shutdown: Option<String>,
}

impl Qmp {
    /// Waits until QEMU has built its machine. Returns `None` if QEMU ends first.
    pub fn new(stream: UnixStream) -> Result<Option<Self>> {
        Self { stream: BufReader::new(stream), shutdown: None }.execute("qmp_capabilities")
    }

    /// Returns `None` if QEMU ends without an answer.
    pub fn execute(mut self, command: &str) -> Result<Option<Self>> {
        // The command is written in one piece, since QEMU may act and exit at the closing brace. A
        // failed write means that QEMU is gone, which the missing answer shows too.
        let _ =
            self.stream.get_mut().write_all(json!({ "execute": command }).to_string().as_bytes());
        while let Some(message) = self.next() {
            match (message.get("return"), message["error"]["desc"].as_str()) {
                (Some(_), _) => return Ok(Some(self)),
                (_, Some(why)) => bail!("QEMU refused {command}: {why}"),
                _ => {}
            }
        }
        // A short guest may be over before the answer comes.
        Ok(self.shutdown.is_some().then_some(self))
    }

    /// Waits for the VM to stop, and returns QEMU's word for the cause.
    pub fn shutdown_cause(mut self) -> Option<String> {
        while self.shutdown.is_none() && self.next().is_some() {}
        self.shutdown
    }

    /// QEMU's next message, or `None` once QEMU is gone.
    fn next(&mut self) -> Option<Value> {
        let mut line = String::new();
        self.stream.read_line(&mut line).ok()?;
        let message: Value = serde_json::from_str(&line).ok()?;
        if message["event"] == "SHUTDOWN" {
            self.shutdown = message["data"]["reason"].as_str().map(String::from);
        }
        Some(message)
    }
}
