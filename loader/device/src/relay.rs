//! fastboot's clients, and passing them to a device in QEMU.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use loader_core::board::wire::{Port, Stream};
use loader_core::fastboot::line::{self, MAX_FRAME};
use rustix::event::{PollFd, PollFlags, poll};

/// How long a client may stay silent. There is one client at a time, so a silent one must make way.
const PATIENCE: Duration = Duration::from_secs(120);

pub fn listen(address: SocketAddr) -> Result<TcpListener> {
    let listener =
        TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?;
    note!("listening on {}", listener.local_addr()?);
    Ok(listener)
}

pub fn accept(listener: &TcpListener) -> io::Result<TcpStream> {
    let (client, _) = listener.accept()?;
    // Each of these fails only if the client has gone already, which the first read shows.
    let _ = client.set_nodelay(true);
    let _ = client.set_read_timeout(Some(PATIENCE));
    let _ = client.set_write_timeout(Some(PATIENCE));
    Ok(client)
}

/// Connects each client in turn to the device's fastboot, whenever the device says that it is
/// ready. It returns when the device's line closes.
pub fn pass_clients(listener: &TcpListener, device: UnixStream) -> Result<()> {
    let device = Stream(device);
    loop {
        line::next_size(&device)?;
        let mut both =
            [PollFd::new(listener, PollFlags::IN), PollFd::new(&device.0, PollFlags::IN)];
        rustix::io::retry_on_intr(|| poll(&mut both, None))?;
        if !both[1].revents().is_empty() {
            return Ok(());
        }
        let client = accept(listener)?;
        thread::scope(|scope| {
            scope.spawn(|| {
                let mut piece = vec![0; MAX_FRAME];
                while let Ok(size @ 1..) = (&client).read(&mut piece)
                    && line::send(&device, &piece[..size]).is_ok()
                {}
                line::send(&device, &[])
            });
            let result = pass_replies(&device, &client);
            let _ = client.shutdown(Shutdown::Both);
            result
        })?;
    }
}

/// Passes what the device sends to `client`, until the device ends the connection.
fn pass_replies(device: &dyn Port, mut client: &TcpStream) -> Result<()> {
    while let size @ 1.. = line::next_size(device)? {
        let mut frame = vec![0; size];
        device.receive(&mut frame)?;
        let _ = client.write_all(&frame);
    }
    Ok(())
}
