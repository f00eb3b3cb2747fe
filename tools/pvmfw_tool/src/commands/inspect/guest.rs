//! Kernels and initrds, signed or not.

use anyhow::{Context, Result, bail};
use avb::sign::Claims;
use avb::{Descriptor, Footer, Unverified};
use decompress::Format;
use file_formats::kernel::mistaken_for_one;
use files::key::fingerprint;
use pvmfw_core::{SignedKernel, arm64_image_size};
use serde_json::{Value, json};
use terminal::text;

use super::introduce;

const CPIO: &[u8] = b"07070";

pub fn is_unsigned(file: &[u8]) -> bool {
    arm64_image_size(file).is_some() || Format::of(file).is_some() || file.starts_with(CPIO)
}

pub fn unsigned(file: &[u8], facts: &mut Value) -> Result<()> {
    let format = Format::of(file);
    let unpacked = format.map(|format| format.unpack(file)).transpose()?;
    let content = unpacked.as_deref().unwrap_or(file);
    match arm64_image_size(content) {
        _ if content.starts_with(CPIO) => {
            introduce(facts, "initrd", "is covered by a kernel's signature, as `sign --initrd`");
        }
        Some(size) => {
            introduce(facts, "kernel", "cannot boot as it is; give it to `sign --kernel`");
            facts["running_size"] = size.into();
        }
        None => {
            introduce(facts, "compressed file", "has no arm64 header, but `sign` needs none");
            if let Some(what) = mistaken_for_one(content) {
                bail!("it holds {what}");
            }
        }
    }
    facts["size"] = file.len().into();
    facts["compression"] = format.map(|format| format.name).into();
    facts["unpacked_size"] = content.len().into();
    Ok(())
}

pub fn signed(file: &[u8], facts: &mut Value) -> Result<()> {
    introduce(facts, "signed guest", "boots where its key is trusted, as `run --kernel`");
    facts["size"] = file.len().into();
    let footer = Footer::parse(file)?;
    facts["kernel_size"] = footer.original_size().into();
    facts["running_size"] = arm64_image_size(file).into();
    let key = vbmeta(footer.vbmeta(), facts)?;
    SignedKernel::verify(file, key).context("the firmware would refuse it")?;
    facts["kernel"] = "matches its digest".into();
    if let Some(what) = Format::of(file).map(|_| "compressed").or(mistaken_for_one(file)) {
        bail!("what is signed could not run: it is {what}");
    }
    Ok(())
}

pub fn bare_vbmeta(file: &[u8], facts: &mut Value) -> Result<()> {
    introduce(facts, "vbmeta", "signs other images; a guest has its own in a footer");
    vbmeta(file, facts).map(drop)
}

/// Describes a vbmeta. Returns its own key, and fails unless that key signed it.
pub fn vbmeta<'a>(bytes: &'a [u8], facts: &mut Value) -> Result<&'a [u8]> {
    let claims = Claims::parse(bytes)?;
    let (index, location) = claims.rollback();
    facts["algorithm"] = claims.algorithm().into();
    facts["key"] = claims.key().map(|key| fingerprint(key.as_bytes())).transpose()?.into();
    facts["rollback_index"] = index.into();
    facts["rollback_location"] = location.into();
    facts["flags"] = claims.flags().into();
    facts["release"] = text(claims.release()).into();
    facts["descriptors"] = claims.descriptors().map_while(Result::ok).map(descriptor).collect();

    facts["signature"] = "does not hold".into();
    let unverified = Unverified::parse(bytes)?;
    let verified = unverified.verify(unverified.key())?;
    facts["signature"] = "holds under its own key, which need not be one to trust".into();
    verified.descriptors().try_for_each(|descriptor| descriptor.map(drop))?;
    Ok(unverified.key().as_bytes())
}

fn descriptor(descriptor: Descriptor<'_>) -> Value {
    match descriptor {
        Descriptor::Hash(hash) => json!({
            "kind": "hash",
            "name": text(hash.partition),
            "size": hash.image_size,
            "algorithm": hash.algorithm.name(),
            "salt": hex::encode(hash.salt),
            "digest": hex::encode(hash.digest),
        }),
        Descriptor::Property(it) => {
            json!({ "kind": "property", "key": text(it.key), "value": text(it.value) })
        }
        Descriptor::CommandLine(line) => json!({ "kind": "command line", "text": line.text }),
        Descriptor::HashTree { .. } => json!({ "kind": "hash tree" }),
        Descriptor::Chain { .. } => json!({ "kind": "chain" }),
        _ => json!({ "kind": "unknown" }),
    }
}
