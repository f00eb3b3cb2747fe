//! The images of an Android device's partitions.

use std::path::Path;

use anyhow::{Context, Result};
use decompress::Format;
use file_formats::android::{Boot, VendorBoot, dtbo_entries};
use file_formats::tree_container;
use files::content::{self, Content, Family};
use files::signed::{Signed, vbmeta_at};
use serde_json::{Value, json};

use super::{Secrets, image, introduce, tree, vbmeta};

/// The most entries of a dtbo table whose trees are shown. A real table has a few dozen, and a
/// made-up one may name the same large tree a million times.
const MAX_SHOWN: usize = 256;
/// The most bytes of trees that are shown, for the same reason.
const MAX_SHOWN_BYTES: usize = 16 << 20;

pub(super) fn boot(file: &[u8], secrets: Secrets, facts: &mut Value) -> Result<()> {
    introduce(facts, "boot image", "holds a kernel, which `sign --kernel` takes out");
    facts["size"] = file.len().into();
    let boot = Boot::parse(file)?;
    facts["header_version"] = boot.version.into();
    let name = Signed::find(file).ok().flatten().and_then(|it| vbmeta::subject(it.footer.vbmeta()));
    if Content::of(boot.kernel).family == Family::Firmware || name.is_some_and(|it| it.0 == "pvmfw")
    {
        introduce(facts, "partition image", "pvmfw.bin in a boot image, for Android's bootloaders");
        image::firmware(boot.kernel, secrets, &mut facts["firmware"])?;
    } else {
        facts["kernel"] = part(boot.kernel);
        facts["ramdisk"] = part(boot.ramdisk);
        facts["tree"] = part(boot.tree);
        facts["command_line"] = boot.arguments.into();
    }
    vbmeta::footer(file, facts)
}

pub fn vendor_boot(file: &[u8], facts: &mut Value) -> Result<()> {
    introduce(facts, "vendor boot image", "a board's ramdisks and tree, for `pvmfw-device sign`");
    facts["size"] = file.len().into();
    let vendor = VendorBoot::parse(file)?;
    facts["ramdisks"] = vendor.ramdisks.into_iter().take(MAX_SHOWN).map(part).collect();
    facts["tree"] = part(vendor.tree);
    facts["command_line"] = vendor.arguments.into();
    facts["bootconfig"] = vendor.bootconfig.into();
    vbmeta::footer(file, facts)
}

/// One section of a boot image, or `null` if it is absent.
fn part(bytes: &[u8]) -> Value {
    if bytes.is_empty() {
        return Value::Null;
    }
    let format = Format::of(bytes);
    let inside = format.map(|format| format.peek(bytes, content::HEAD as u64));
    let content = Content::of(inside.as_deref().unwrap_or(bytes));
    json!({ "size": bytes.len(), "compression": format.map(|it| it.name), "content": content.kind() })
}

pub(super) fn table(file: &[u8], secrets: Secrets, facts: &mut Value) -> Result<()> {
    introduce(facts, "dtbo table", "holds trees; give one as F:NUMBER wherever a tree goes");
    facts["size"] = file.len().into();
    let (mut entries, mut shown, mut result) = (Vec::new(), 0, Ok(()));
    facts["count"] = dtbo_entries(file)?.count().into();
    for (number, entry) in dtbo_entries(file)?.enumerate().take(MAX_SHOWN) {
        let mut described = json!({ "number": number, "board_id": entry.board_id() });
        if result.is_ok() && shown < MAX_SHOWN_BYTES {
            result = tree_container::unpack(&entry)
                .inspect(|blob| shown += blob.len())
                .and_then(|blob| tree::blob(&blob, secrets, &mut described))
                .with_context(|| format!("entry {number}"));
        }
        entries.push(described);
    }
    facts["entries"] = entries.into();
    result.and(vbmeta::footer(file, facts))
}

fn introduce_partition(name: &str, size: u64, facts: &mut Value) {
    let purpose = "is verified by a device's bootloader; it is no guest";
    introduce(facts, &format!("{name} partition"), purpose);
    facts["size"] = size.into();
}

/// Describes a partition of a format that has no reader here, by the name in its descriptor.
pub fn partition(signed: &Signed<'_>, name: &str, facts: &mut Value) -> Result<()> {
    introduce_partition(name, signed.image.len() as u64, facts);
    vbmeta::of_partition(signed.footer.vbmeta(), facts)?;
    vbmeta::check_digest(signed)
}

/// Describes the file if it is a partition under a hash tree, and returns whether it is one. It may
/// be large, so only its vbmeta is read.
pub fn hash_tree_partition(path: &Path, facts: &mut Value) -> Result<bool> {
    let (file, size) = files::disk::open(path)?;
    let Some(bytes) = vbmeta_at(path) else { return Ok(false) };
    let Some((name, true)) = vbmeta::subject(&bytes) else { return Ok(false) };
    let content = Content::of_disk(&file, size)?;
    // A guest's vbmeta may start with a hash tree for its root.
    if avb::Claims::parse(&bytes)?
        .descriptors()
        .any(|it| matches!(it, Ok(avb::Descriptor::Hash(_))))
    {
        return Ok(false);
    }
    introduce_partition(&name, size, facts);
    facts["content"] = content.kind().into();
    facts["data"] = "not read; `avbtool verify_image` holds it against the tree".into();
    vbmeta::of_partition(&bytes, facts).map(|()| true)
}
