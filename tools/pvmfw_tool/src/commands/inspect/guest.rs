//! Kernels and initrds, signed or not.

use anyhow::{Context, Result, bail};
use decompress::Format;
use file_formats::arm64::Header;
use file_formats::kernel::cannot_run;
use files::content::{Content, Family};
use files::signed::Signed;
use pvmfw_core::{SignedKernel, arm64_image_size};
use serde_json::Value;
use terminal::Concerns;

use super::{introduce, vbmeta};
use crate::hazards;

/// Describes a kernel, an initrd, or a file in a compression that `sign` undoes.
pub fn unsigned(file: &[u8], facts: &mut Value) -> Result<()> {
    let format = Format::of(file);
    let unpacked = format.map(|format| format.unpack(file)).transpose()?;
    let bytes = unpacked.as_deref().unwrap_or(file);
    let content = Content::of(bytes);
    match content.family {
        Family::Cpio => {
            introduce(facts, "initrd", "is covered by a kernel's signature, as `sign --initrd`");
        }
        _ if Header::of(bytes).is_some() => {
            introduce(facts, "kernel", "cannot boot as it is; give it to `sign --kernel`");
            describe_header(bytes, facts);
        }
        Family::Unknown => {
            introduce(facts, "compressed file", "has no arm64 header, but `sign` needs none");
        }
        _ => {
            introduce(facts, "compressed file", "unpack it to inspect what it holds");
            facts["content"] = content.kind().into();
        }
    }
    facts["size"] = file.len().into();
    facts["compression"] = format.map(|format| format.name).into();
    facts["unpacked_size"] = bytes.len().into();
    match content.family {
        Family::Kernel => cannot_run(bytes).map_or(Ok(()), |why| bail!(why)),
        Family::Program | Family::EfiProgram => bail!("it holds {}", content.name),
        _ => Ok(()),
    }
}

pub fn signed(signed: &Signed<'_>, facts: &mut Value) -> Result<()> {
    introduce(facts, "signed guest", "boots where its key is trusted, as `run --kernel`");
    facts["size"] = (signed.image.len() + signed.behind.len()).into();
    facts["kernel_size"] = signed.footer.original_size().into();
    describe_header(signed.image, facts);
    let mut check = || {
        let key = vbmeta::describe(signed.footer.vbmeta(), facts)?;
        SignedKernel::verify(signed.image, key).context("the firmware would refuse it")?;
        facts["kernel"] = "matches its digest".into();
        let mut found = Concerns::default();
        let cannot_run = hazards::kernel::check(signed, &mut found);
        found.report();
        match (cannot_run, signed.misplaced()) {
            (Some(why), _) => bail!("what is signed could not run: {why}"),
            (_, Some(why)) => bail!("the firmware would refuse it: {why}"),
            _ => Ok(()),
        }
    };
    check().inspect_err(|_| facts["purpose"] = "cannot boot as it is".into())
}

fn describe_header(kernel: &[u8], facts: &mut Value) {
    facts["running_size"] = arm64_image_size(kernel).into();
    facts["page_size"] = Header::of(kernel).and_then(Header::page_kib).map(|kib| kib << 10).into();
}
