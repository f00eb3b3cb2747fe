//! One module for each command.

pub mod arguments;
pub mod attest;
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
pub mod policy;
pub mod run;
pub mod sign;

use std::path::{Path, PathBuf};

use anyhow::Result;
use files::Access;
use serde_json::Value;

/// Writes a command's output file, and reports it on the terminal and in `facts`.
fn deliver(
    path: &Path,
    bytes: &[u8],
    access: Access,
    summary: &str,
    facts: &mut Value,
) -> Result<()> {
    let kept = files::write_together([(path, bytes, access)])?;
    announce(path, bytes, summary, &kept, facts);
    Ok(())
}

/// Reports that an output was written. `kept` has the new names of the files that were in the way.
fn announce(path: &Path, bytes: &[u8], summary: &str, kept: &[PathBuf], facts: &mut Value) {
    note!("wrote {}: {summary}", path.display());
    facts["output"] = path.display().to_string().into();
    facts["size"] = bytes.len().into();
    record_kept(kept, facts);
}

fn record_kept(kept: &[PathBuf], facts: &mut Value) {
    facts["kept"] = kept.iter().map(|name| name.display().to_string()).collect();
}
