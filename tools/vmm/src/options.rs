//! The command line. It is internal: only the `pvmfw-tool` of the same version writes it.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use lexopt::prelude::*;

const USAGE: &str = "`pvmfw-tool run --vmm pkvm` starts this program. Behind `--`, that command \
                     can pass --unprotected, for a plain KVM guest";

#[derive(Default)]
pub struct Options {
    pub is_unprotected: bool,
    /// Whether the hypervisor loads the firmware, as Android's can.
    pub has_hypervisor_firmware: bool,
    /// The size of the RAM, in bytes.
    pub memory: u64,
    pub cpus: u64,
    /// The address of the device tree, for x0.
    pub tree: u64,
    /// Files, and the addresses to load them at.
    pub loads: Vec<(u64, PathBuf)>,
    pub disks: Vec<PathBuf>,
    /// A socket or a port that carries Ethernet frames.
    pub network: Option<PathBuf>,
    /// Where to write what the host can read of the VM's memory.
    pub snoop: Option<PathBuf>,
    /// The text on the console at which to do that. Without it, that is done when the VM ends.
    pub snoop_at: Option<String>,
}

impl Options {
    pub fn parse(arguments: Vec<OsString>) -> Result<Self> {
        Self::read(lexopt::Parser::from_args(arguments)).context(USAGE)
    }

    fn read(mut parser: lexopt::Parser) -> Result<Self> {
        let mut options = Self::default();
        while let Some(argument) = parser.next()? {
            match argument {
                Long("unprotected") => options.is_unprotected = true,
                Long("hypervisor-firmware") => options.has_hypervisor_firmware = true,
                Long("memory") => options.memory = parser.value()?.parse()?,
                Long("cpus") => options.cpus = parser.value()?.parse()?,
                Long("tree") => options.tree = parser.value()?.parse()?,
                Long("load") => {
                    options.loads.push((parser.value()?.parse()?, parser.value()?.into()));
                }
                Long("disk") => options.disks.push(parser.value()?.into()),
                Long("network") => options.network = Some(parser.value()?.into()),
                Long("snoop") => options.snoop = Some(parser.value()?.into()),
                Long("snoop-at") => options.snoop_at = Some(parser.value()?.string()?),
                _ => bail!(argument.unexpected()),
            }
        }
        if options.memory == 0 || options.cpus == 0 {
            bail!("the VM has no memory or no CPU");
        }
        Ok(options)
    }
}
