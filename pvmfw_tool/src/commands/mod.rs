//! One module for each command.

pub mod bcc;
pub mod check;
pub mod demo;
pub mod image;
pub mod initramfs;
pub mod inspect;
pub mod instance;
pub mod keygen;
pub mod manual;
pub mod measure;
pub mod overlay;
pub mod run;
pub mod sign;

use std::path::Path;

use anyhow::Result;
use serde_json::Value;

use crate::files::{self, Access};

/// Writes a command's output, and says so.
fn deliver(
    path: &Path,
    bytes: &[u8],
    access: Access,
    summary: &str,
    facts: &mut Value,
) -> Result<()> {
    files::write(path, bytes, access)?;
    note!("wrote {}: {summary}", path.display());
    facts["output"] = path.display().to_string().into();
    facts["size"] = bytes.len().into();
    Ok(())
}
