//! `apdu`: sends commands to a device's secure element. APDU is ISO 7816's word for such a command.

use std::path::PathBuf;

use anyhow::Result;
use avb_storage::Transport;
use command::values;
use serde_json::Value;

use crate::device::Device;

#[derive(clap::Args)]
#[command(after_help = "Example:
  pvmfw-device apdu phone 00A4040010A000000476504958454C424F4F540100 80010200")]
pub struct Apdu {
    /// The device
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Assert BOOT_PRIV for these commands, as a reset does. That clears the configuration
    /// registers
    #[arg(long)]
    boot_priv: bool,
    /// The commands. The first must select the applet
    #[arg(value_name = "HEX", required_unless_present = "boot_priv", value_parser = values::bytes)]
    commands: Vec<Box<[u8]>>,
}

impl Apdu {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        let device = Device::open(&self.folder)?;
        if self.boot_priv {
            device.chip.reset()?;
        }
        let mut answers = Vec::new();
        for command in &self.commands {
            let answer = hex::encode_upper(device.chip.transmit(command)?);
            report!("{answer}")?;
            answers.push(answer);
        }
        facts["answers"] = answers.into();
        Ok(())
    }
}
