//! A network card. Its cable is a stream in which each Ethernet frame follows its length, as 32
//! bits in big-endian order. That is the format of QEMU's `-netdev stream`.

use std::fs::File;
use std::io::{BufReader, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, SyncSender};

use anyhow::{Context, Result, ensure};
use virtio_bindings::virtio_ids::VIRTIO_ID_NET;
use virtio_bindings::virtio_net::VIRTIO_NET_F_MAC;
use virtio_queue::{Reader, Writer};

use super::Device;

pub const RECEIVE_QUEUE: usize = 0;

/// The address that QEMU gives its first card, so that a guest sees the same under both VMMs.
const MAC: [u8; 6] = [0x52, 0x54, 0, 0x12, 0x34, 0x56];
/// What precedes a frame in the guest's memory: no offloads, and one buffer.
const HEADER: [u8; 12] = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0];
const MAX_FRAME: usize = 1 << 16;
/// The most frames that wait for the guest. More are dropped, as a real card would drop them.
const MAX_WAITING: usize = 1024;
const UNPLUGGED: &str = "the VM's network has ended";

pub struct Network {
    cable: File,
    waiting: Receiver<Vec<u8>>,
    next: Option<Vec<u8>>,
}

/// The half that reads the cable, in a thread of its own.
pub struct Listener {
    cable: BufReader<File>,
    waiting: SyncSender<Vec<u8>>,
}

/// Connects to a socket, or opens a port of a nested host.
pub fn open(path: &Path) -> Result<(Network, Listener)> {
    let cable = if path.metadata()?.file_type().is_socket() {
        OwnedFd::from(UnixStream::connect(path)?).into()
    } else {
        File::options().read(true).write(true).open(path)?
    };
    let (sender, waiting) = mpsc::sync_channel(MAX_WAITING);
    let listener = Listener { cable: BufReader::new(cable.try_clone()?), waiting: sender };
    Ok((Network { cable, waiting, next: None }, listener))
}

impl Listener {
    /// Waits for one frame, and leaves it for the card's next serving of [`RECEIVE_QUEUE`].
    pub fn receive(&mut self) -> Result<()> {
        let mut length = [0; 4];
        self.cable.read_exact(&mut length).context(UNPLUGGED)?;
        let size = u32::from_be_bytes(length) as usize;
        ensure!(size <= MAX_FRAME, "the network sent a frame of {size} bytes");
        let mut frame = vec![0; size];
        self.cable.read_exact(&mut frame).context(UNPLUGGED)?;
        let _ = self.waiting.try_send(frame);
        Ok(())
    }
}

impl Network {
    /// Sends a frame on. One that is empty or too large is dropped.
    fn transmit(&mut self, mut request: Reader<'_>) -> Result<()> {
        let size = request.available_bytes().saturating_sub(HEADER.len());
        if (1..=MAX_FRAME).contains(&size) {
            let mut bytes = (size as u32).to_be_bytes().to_vec();
            request.split_at(HEADER.len())?.read_to_end(&mut bytes)?;
            self.cable.write_all(&bytes).context(UNPLUGGED)?;
        }
        Ok(())
    }
}

impl Device for Network {
    fn kind(&self) -> u32 {
        VIRTIO_ID_NET
    }

    fn features(&self) -> u64 {
        1 << VIRTIO_NET_F_MAC
    }

    fn configuration(&self) -> Vec<u8> {
        MAC.into()
    }

    fn queues(&self) -> usize {
        2
    }

    fn is_ready(&mut self, queue: usize) -> bool {
        self.next = self.next.take().or_else(|| self.waiting.try_recv().ok());
        queue != RECEIVE_QUEUE || self.next.is_some()
    }

    fn serve(&mut self, queue: usize, request: Reader<'_>, mut room: Writer<'_>) -> Result<usize> {
        if queue != RECEIVE_QUEUE {
            self.transmit(request)?;
        } else if let Some(frame) = self.next.take()
            && HEADER.len() + frame.len() <= room.available_bytes()
        {
            room.write_all(&HEADER)?;
            room.write_all(&frame)?;
        }
        Ok(room.bytes_written())
    }
}
