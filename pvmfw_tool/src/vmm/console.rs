//! Passes the VM's console on as it comes, and looks in it for a refusal.

use std::io::{self, Read, Write};

use pvmfw_core::Reason;

use crate::terminal;

/// The firmware says far less than this.
const HEAD_SIZE: usize = 64 * 1024;

/// Copies `console` to standard output, or past the JSON to standard error, until it ends.
/// Returns the reason in its last line, if
/// every line before that is the firmware's.
pub fn relay(mut console: impl Read) -> io::Result<Option<Reason>> {
    let (mut head, mut buffer) = (Vec::new(), [0; 4096]);
    let mut out: Box<dyn Write> =
        if terminal::is_json() { Box::new(io::stderr()) } else { Box::new(io::stdout()) };
    loop {
        let piece = match console.read(&mut buffer) {
            Ok(0) => return Ok(reason(&String::from_utf8_lossy(&head))),
            Ok(size) => &buffer[..size],
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Err(error) => return Err(error),
        };
        head.extend(piece.iter().take(HEAD_SIZE - head.len()));
        out.write_all(piece)?;
        out.flush()?;
    }
}

fn reason(console: &str) -> Option<Reason> {
    let mut lines = console.lines().skip_while(|line| line.starts_with("pvmfw: "));
    super::reason_named(lines.next().filter(|_| lines.next().is_none())?)
}
