//! `keygen`, which makes an RSA key to sign guests with.

use std::path::PathBuf;

use anyhow::Result;
use avb::sign::SigningKey;
use command::values;
use files::output::Output;
use files::{Access, key};
use serde_json::Value;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  pvmfw-tool keygen -o key.pem")]
pub struct Keygen {
    /// The size of the key: 2048, 4096 or 8192
    #[arg(long, value_name = "N", default_value = "4096", value_parser = bits)]
    bits: u32,
    /// Where to write the private key, as PKCS#8 in PEM. An existing file is never replaced
    #[arg(short, long, value_name = "KEY")]
    output: PathBuf,
}

fn bits(text: &str) -> Result<u32, String> {
    match values::number(text)? {
        bits @ (2048 | 4096 | 8192) => Ok(bits as u32),
        _ => Err("it must be one of 2048, 4096, 8192".into()),
    }
}

impl Keygen {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        // Check the output now, so that the user does not wait for a key that cannot be written.
        Output::open(&self.output, Access::NewSecret)?;
        let key = SigningKey::generate(self.bits)?;
        let fingerprint = key::fingerprint(key.public_key())?;
        let summary = format!("RSA-{}, key {fingerprint}", self.bits);
        super::deliver(&self.output, key.to_pem()?.as_bytes(), Access::NewSecret, &summary, facts)?;
        facts["bits"] = self.bits.into();
        facts["key"] = fingerprint.into();
        Ok(())
    }
}
