//! `keygen`, which makes a key to sign guests with.

use std::path::PathBuf;

use anyhow::Result;
use avb::KeyKind;
use avb::sign::SigningKey;
use command::values::{self, one_of};
use files::output::Output;
use files::{Access, key};
use serde_json::Value;

const ALGORITHMS: [(&str, KeyKind); 3] =
    [("rsa", KeyKind::Rsa(4096)), ("mldsa65", KeyKind::MlDsa65), ("mldsa87", KeyKind::MlDsa87)];

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  pvmfw-tool keygen -o key.pem\n  pvmfw-tool keygen --algorithm mldsa65 -o key.pem"
)]
pub struct Keygen {
    /// The key's algorithm. ML-DSA is made to withstand a quantum computer
    #[arg(long, default_value = "rsa", value_parser = one_of(ALGORITHMS))]
    algorithm: KeyKind,
    /// The size of an RSA key: 2048, 4096 or 8192 [default: 4096]
    #[arg(long, value_name = "N", value_parser = bits)]
    bits: Option<u32>,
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
        let kind = match self.bits {
            None => self.algorithm,
            Some(bits) if self.algorithm.is_rsa() => KeyKind::Rsa(bits),
            Some(_) => crate::wrong_call("--bits is for --algorithm rsa"),
        };
        // Check the output now, so that the user does not wait for a key that cannot be written.
        Output::open(&self.output, Access::NewSecret)?;
        let key = SigningKey::generate_kind(kind)?;
        let fingerprint = key::fingerprint(key.public_key())?;
        let summary = format!("{kind}, key {fingerprint}");
        super::deliver(&self.output, key.to_pem()?.as_bytes(), Access::NewSecret, &summary, facts)?;
        facts["algorithm"] = kind.to_string().into();
        if let KeyKind::Rsa(bits) = kind {
            facts["bits"] = bits.into();
        }
        facts["key"] = fingerprint.into();
        Ok(())
    }
}
