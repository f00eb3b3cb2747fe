//! Follows a VMM whose standard output is a VM's console, until it ends or its time is up.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::process::ExitStatus;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::child::Running;

const TAIL_SIZE: usize = 64 * 1024;
/// How long a console may stay open after its VMM has been killed. The VMM's own children may
/// hold it for ever.
pub(crate) const GRACE: Duration = Duration::from_secs(1);

/// The first and the last 64 KiB of what a VM printed.
#[derive(Default)]
pub struct Console {
    pub head: String,
    pub tail: String,
}

/// Passes the console on, from the text `from`. The status is `None` if `vmm` was still running
/// after `limit`, and has been killed.
pub fn follow(
    vmm: &Running,
    from: &'static str,
    limit: Option<Duration>,
) -> Result<(Option<ExitStatus>, Console)> {
    let (start, limit) = (Instant::now(), limit.unwrap_or(Duration::MAX));
    let mut output = WithTail { inner: vmm.stdout()?, tail: VecDeque::new() };
    let (sender, relayed) = mpsc::channel();
    thread::Builder::new().spawn(move || {
        let head = terminal::relay(&mut output, from);
        let tail = String::from_utf8_lossy(output.tail.make_contiguous()).into();
        let _ = sender.send(head.map(|head| Console { head, tail }));
    })?;

    let console = relayed.recv_timeout(limit).ok().transpose();
    let console = console.context("cannot pass the console on")?;
    let mut status = vmm.poll()?;
    while status.is_none() && start.elapsed() < limit {
        status = vmm.poll()?;
    }
    vmm.kill();
    Ok((status, console.or_else(|| relayed.recv_timeout(GRACE).ok()?.ok()).unwrap_or_default()))
}

/// A reader that keeps the last bytes that it has read.
struct WithTail<R> {
    inner: R,
    tail: VecDeque<u8>,
}

impl<R: Read> Read for WithTail<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.inner.read(buffer)?;
        self.tail.extend(&buffer[..size]);
        self.tail.drain(..self.tail.len().saturating_sub(TAIL_SIZE));
        Ok(size)
    }
}
