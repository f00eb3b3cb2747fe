//! `card`: offers a device's secure element to vpcd, a virtual smart card reader. Each message of
//! vpcd's protocol is a big-endian u16, then that many bytes.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::device::Device;

/// The shortest "answer to reset", by which a card says that it speaks the protocol T=1.
const ATR: &[u8] = b"\x3b\x80\x80\x01\x01";
const SEND_ATR: u8 = 4;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  pvmfw-device card phone")]
pub struct Card {
    /// The device. The reader gets no BOOT_PRIV
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Where vpcd listens
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:35963")]
    connect: SocketAddr,
}

impl Card {
    pub fn run(&self) -> Result<()> {
        let device = Device::open(&self.folder)?;
        let context = || format!("vpcd at {}", self.connect);
        let reader = TcpStream::connect(self.connect).with_context(context)?;
        note!("the card is in the reader at {}", self.connect);
        match serve(&device, reader) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
            result => result.with_context(context),
        }
    }
}

fn serve(device: &Device, mut reader: TcpStream) -> io::Result<()> {
    let mut applet = device.chip.applet.borrow_mut();
    loop {
        let mut size = [0; 2];
        reader.read_exact(&mut size)?;
        let mut message = vec![0; u16::from_be_bytes(size).into()];
        reader.read_exact(&mut message)?;
        let answer = match message[..] {
            [SEND_ATR] => ATR.into(),
            // Power off, power on and reset get no answer.
            [_] => {
                applet.reset();
                continue;
            }
            _ => applet.process(&message),
        };
        reader.write_all(&[&(answer.len() as u16).to_be_bytes(), &answer[..]].concat())?;
    }
}
