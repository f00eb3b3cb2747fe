use std::path::PathBuf;

use anyhow::{Result, ensure};
use avb::sign::SigningKey;

use crate::files::{self, Access};
use crate::values::one_of;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  pvmfw-tool keygen -o key.pem")]
pub struct Keygen {
    /// The size of the key
    #[arg(long, value_name = "N", default_value = "4096")]
    #[arg(value_parser = one_of([("2048", 2048u32), ("4096", 4096), ("8192", 8192)]))]
    bits: u32,
    /// Where to write it, as PKCS#8 in PEM. An existing file is never replaced
    #[arg(short, long, value_name = "KEY")]
    output: PathBuf,
}

impl Keygen {
    pub fn run(&self) -> Result<()> {
        // The write checks again. This spares the user the wait for a key.
        ensure!(
            !self.output.is_file(),
            "cannot write {}: {}",
            self.output.display(),
            files::EXISTS
        );
        let key = SigningKey::generate(self.bits)?;
        files::write(&self.output, key.to_pem()?.as_bytes(), Access::NewSecret)?;
        note!(
            "wrote {}: RSA-{}, key {}",
            self.output.display(),
            self.bits,
            super::fingerprint(key.public_key())?
        );
        Ok(())
    }
}
