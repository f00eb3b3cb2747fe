//! The guest's network. QEMU's user-mode network plays the router, under every VMM that has one.

use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use command::values::between;
use processes::child::Running;
use processes::errors::Errors;

/// The flags of `run` that give the guest a network card. Without them it has none.
#[derive(clap::Args)]
pub struct Network {
    /// Pass TCP connections to this port of 127.0.0.1 on to that port of the guest; may be repeated
    #[arg(long = "forward", value_name = "HOST_PORT:GUEST_PORT", value_parser = ports)]
    forwards: Vec<(u16, u16)>,
    /// Let the guest open connections of its own, to the host's loopback and beyond
    #[arg(long)]
    outbound: bool,
}

impl Network {
    pub fn is_wanted(&self) -> bool {
        self.outbound || !self.forwards.is_empty()
    }

    /// Fails if a port is taken or is given twice. QEMU would not say which of them it is.
    pub fn check_ports(&self) -> Result<()> {
        let listen = |&(port, _): &(u16, u16)| {
            TcpListener::bind((Ipv4Addr::LOCALHOST, port))
                .with_context(|| format!("--forward cannot listen on 127.0.0.1:{port}"))
        };
        self.forwards.iter().map(listen).collect::<Result<Vec<_>>>().map(drop)
    }

    /// Adds the router and a card to a QEMU that runs the guest itself.
    pub fn attach(&self, qemu: &mut Command) {
        if self.is_wanted() {
            qemu.args(["-netdev", &self.router(), "-device", "virtio-net-pci,netdev=pvmfw-router"]);
        }
    }

    /// Starts the router in a QEMU without a machine, for another VMM's card. `cable` carries each
    /// Ethernet frame behind its length.
    pub fn start_router(&self, cable: UnixStream) -> Result<Running> {
        let mut qemu = Command::new(qemu::PROGRAM);
        qemu.args(["-machine", "none", "-nodefaults", "-no-user-config", "-display", "none"]);
        qemu.args(["-netdev", &self.router(), "-netdev", "socket,id=cable,fd=0"]);
        qemu.args(["-netdev", "hubport,id=a,hubid=0,netdev=pvmfw-router"]);
        qemu.args(["-netdev", "hubport,id=b,hubid=0,netdev=cable"]);
        qemu.stdin(OwnedFd::from(cable)).stdout(Stdio::null());
        // QEMU warns of a hub without a card of its own.
        Ok(Errors::start(&mut qemu, qemu::MISSING, |line| !line.contains(": warning: "))?.0)
    }

    fn router(&self) -> String {
        let forward = |(host, guest): &_| format!(",hostfwd=tcp:127.0.0.1:{host}-:{guest}");
        let forwards: String = self.forwards.iter().map(forward).collect();
        let restrict = if self.outbound { "off" } else { "on" };
        format!("user,id=pvmfw-router,restrict={restrict}{forwards}")
    }
}

fn ports(text: &str) -> Result<(u16, u16), String> {
    let (host, guest) = text.split_once(':').ok_or("give two ports, such as 8443:443")?;
    let port = |text| {
        between::<1, 65535>(text).map(|it| it as u16).map_err(|_| "give two ports from 1 to 65535")
    };
    Ok((port(host)?, port(guest)?))
}
