//! `inspect`, which says what a file is and what is in it. The reader of each kind of file fills in
//! the facts as it goes, so a damaged file is described up to the damage.

mod android;
mod guest;
mod handover;
mod image;
mod tree;
mod vbmeta;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use avb::PublicKey;
use avb::sign::Error::NotAKey;
use decompress::Format;
use file_formats::{chain, tree_container};
use files::content::{Content, Family, cbor};
use files::signed::Signed;
use instance_disk::{Disk, Entry, Partition};
use serde_json::{Value, json};
use zeroize::Zeroizing;

pub use self::handover::describe_chain;
use files::disk::Snapshot;
use files::{ANY, HANDOVER, IMAGE, KEY, TREE, entry, key};
use terminal::outline;

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  pvmfw-tool inspect pvmfw.img\n  pvmfw-tool inspect --json Image.signed"
)]
pub struct Inspect {
    /// Any file that a command takes or writes. F:N is one entry of a file that has several
    #[arg(value_name = "F")]
    file: PathBuf,
    /// Also show CDIs, seeds and reserved blobs
    #[arg(long)]
    show_secrets: bool,
}

/// Whether secrets are shown.
#[derive(Clone, Copy)]
struct Secrets(bool);

impl Secrets {
    fn show(self, bytes: &[u8]) -> Value {
        if self.0 { hex::encode(bytes).into() } else { "(secret; see --show-secrets)".into() }
    }
}

impl Inspect {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        terminal::concern::only_describe();
        let result = self.describe(facts);
        outline::print(facts)?;
        result
    }

    fn describe(&self, facts: &mut Value) -> Result<()> {
        let (path, number) = entry::split(&self.file);
        let name = || self.file.display().to_string();
        if number.is_none() && in_place(path, facts).with_context(name)? {
            return Ok(());
        }
        self.describe_bytes(&ANY.read_secret(path)?, facts).with_context(name)
    }

    fn describe_bytes(&self, file: &Zeroizing<Vec<u8>>, facts: &mut Value) -> Result<()> {
        use Family::{Chain, Handover, Request, RootKey, Text};
        let ((path, number), secrets) = (entry::split(&self.file), Secrets(self.show_secrets));
        let family = Content::of(file).family;
        let may_be_a_list = matches!(family, Text | Handover | Chain | RootKey | Request);
        if file.len() as u64 <= HANDOVER.limit() && may_be_a_list {
            let decoded = chain::choose(file.clone(), &self.file)?;
            if Content::of(&decoded).family != Family::Unknown {
                return describe(&decoded, path, secrets, facts);
            }
        }
        match number {
            Some(_) => {
                let blob = Zeroizing::new(tree_container::choose(file.to_vec(), &self.file)?);
                tree::blob(&blob, secrets, facts)
            }
            None => describe(file, path, secrets, facts),
        }
    }
}

/// Describes the file if it is a disk, and returns whether it is one. A disk can be too large to
/// read, so it is looked at in place.
fn in_place(path: &Path, facts: &mut Value) -> Result<bool> {
    let Ok(mut disk) = Snapshot::open(path) else { return Ok(false) };
    if root_disk(path, facts)?
        || instance_disk(&mut disk, facts)?
        || android::hash_tree_partition(path, facts)?
    {
        return Ok(true);
    }
    let is_large = disk.blocks() * instance_disk::BLOCK_SIZE as u64 > ANY.limit();
    let is_known = |it: &Content| !matches!(it.family, Family::Blank | Family::Unknown);
    match Content::at(path).filter(|it| is_large && is_known(it)) {
        Some(content) => by_name_only(&content, facts).map(|()| true),
        None => Ok(false),
    }
}

fn describe(file: &[u8], path: &Path, secrets: Secrets, facts: &mut Value) -> Result<()> {
    let content = Content::of(file);
    match content.family {
        Family::Empty => bail!("it is empty"),
        Family::BootImage => return android::boot(file, secrets, facts),
        Family::VendorBoot => return android::vendor_boot(file, facts),
        Family::TreeTable => return android::table(file, secrets, facts),
        _ => {}
    }
    if let Some(signed) =
        Signed::find(file).inspect_err(|_| facts["kind"] = content.kind().into())?
    {
        let is_guest = signed.descriptor().is_some_and(|it| it.partition == b"boot")
            || pvmfw_core::arm64_image_size(file).is_some();
        return match vbmeta::subject(signed.footer.vbmeta()) {
            Some((name, _)) if !is_guest => android::partition(&signed, &name, facts),
            _ => guest::signed(&signed, facts),
        };
    }
    let fits = |kind: files::Kind| file.len() as u64 <= kind.limit();
    let source = || fits(TREE).then(|| file_formats::tree::source(file)).flatten();
    match content.family {
        Family::Firmware => image::firmware(file, secrets, facts),
        Family::Vbmeta => vbmeta::bare(file, facts),
        Family::Config => image::config(file, secrets, facts),
        Family::Kernel | Family::Cpio => guest::unsigned(file, facts),
        Family::Compressed if Format::of(file).is_some() => guest::unsigned(file, facts),
        Family::RootKey => handover::root_key(file, facts),
        Family::Chain => handover::chain(file, facts),
        Family::Handover => handover::describe(file, secrets, facts),
        _ if let Some(chain) = cbor::chain_in_request(file) => handover::request(chain, facts),
        _ if let Some(text) = source() => tree::source(&text, path, secrets, facts),
        Family::Tree => tree::blob(&tree_container::choose(file.into(), path)?, secrets, facts),
        Family::Unknown | Family::Blank if fits(IMAGE) && image::is_foreign_firmware(file) => {
            image::firmware(file, secrets, facts)
        }
        Family::Unknown if handover::looks_like_a_handover(file) => {
            handover::describe(file, secrets, facts)
        }
        Family::Key | Family::Unknown if fits(KEY) && key::parse_public(file) != Err(NotAKey) => {
            signing_key(file, path, facts)
        }
        _ => by_name_only(&content, facts),
    }
}

/// Describes a file that has no reader here. It is an error unless some flag takes it as it is.
fn by_name_only(content: &Content, facts: &mut Value) -> Result<()> {
    let purpose = match content.family {
        Family::FileSystem => "becomes a verified root, as `sign --rootfs`",
        Family::Partitioned => "is attached to a VM, as `run --disk`",
        Family::Update => "updates a device, as `pvmfw-device ota apply`",
        Family::Unknown | Family::Blank => bail!("it is of no kind that this tool knows"),
        Family::Text => bail!("it is text of no kind that this tool knows"),
        _ => {
            facts["kind"] = content.kind().into();
            let advice = content.way_out.unwrap_or("this tool reads no more of it");
            bail!("it is {}; {advice}", content.name)
        }
    };
    introduce(facts, content.kind(), purpose);
    Ok(())
}

/// Records the kind of the file in `facts`, with one line on what such a file is for.
fn introduce(facts: &mut Value, kind: &str, purpose: &str) {
    facts["kind"] = kind.into();
    facts["purpose"] = purpose.into();
}

/// Describes a key that signs images. The secret numbers of a private key are never shown.
fn signing_key(file: &[u8], path: &Path, facts: &mut Value) -> Result<()> {
    let public = key::parse_public(file)?;
    match key::parse_private(file) {
        Ok(_) => introduce(facts, "private key", "signs guests, as `sign --key`"),
        Err(_) => introduce(facts, "public key", "names whom to trust, as `pack --avb-key`"),
    }
    key::refuse_several(path, file, &public)?;
    let parsed = PublicKey::parse(&public)?;
    facts["algorithm"] = parsed.kind().to_string().into();
    facts["key"] = key::show(&public)?.into();
    facts["sha256"] = hex::encode(parsed.fingerprint()).into();
    Ok(())
}

/// Describes the file if it is a verified root disk, and returns whether it is one.
fn root_disk(path: &Path, facts: &mut Value) -> Result<bool> {
    let Some((geometry, root)) = verity::examine(path)? else { return Ok(false) };
    introduce(facts, "root disk", "opens under a kernel with this roothash=, as `run --disk`");
    facts["size"] = geometry.size().into();
    facts["hash_offset"] = geometry.data_size.into();
    facts["block_size"] = geometry.block_size.into();
    facts["root_hash"] = hex::encode(root).into();
    facts["data"] = "not read; `veritysetup verify` holds it against the tree".into();
    Ok(true)
}

/// Describes the disk if it is an instance disk, and returns whether it is one.
fn instance_disk(disk: &mut dyn Disk, facts: &mut Value) -> Result<bool> {
    let Some(partition) = Partition::find(disk).transpose() else { return Ok(false) };
    introduce(
        facts,
        "instance disk",
        "keeps one guest's secrets from boot to boot, as `run --disk`",
    );
    facts["size"] = json!(disk.blocks() * instance_disk::BLOCK_SIZE as u64);
    // Only its device's key opens a record, but any key shows whether there is a record.
    facts["record"] = match partition?.entry(disk, &[0; 32]) {
        Ok(Entry::Free(_)) => "none yet; the first boot writes it",
        Ok(Entry::Stored(_)) | Err(instance_disk::Error::Seal) => {
            "sealed to a device and a guest; `check --disk` says whether they are yours"
        }
        Err(error) => return Err(error.into()),
    }
    .into();
    Ok(true)
}
