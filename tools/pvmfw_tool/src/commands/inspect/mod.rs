//! `inspect`, which says what a file is and what is in it. The reader of each kind of file fills in
//! the facts as it goes, so a damaged file is described up to the damage.

mod guest;
mod handover;
mod image;
mod tree;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use avb::sign::Error::NotAKey;
use avb::{Footer, PublicKey};
use instance_disk::{Disk, Entry, Partition};
use pvmfw_core::{Slot, SlotError};
use serde_json::{Value, json};

pub use self::handover::describe_chain;
use files::disk::Snapshot;
use files::{ANY, IMAGE, KEY, TREE, key};
use terminal::outline;

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  pvmfw-tool inspect pvmfw.img\n  pvmfw-tool inspect --json Image.signed"
)]
pub struct Inspect {
    /// A packed image, config data, a handover, a guest, a key, a tree, an overlay or a disk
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
        let path = &self.file;
        // A disk can be too large to read, so it is looked at in place.
        let result = match Snapshot::open(path)
            .map(|mut disk| anyhow::Ok(root_disk(path, facts)? || instance_disk(&mut disk, facts)?))
        {
            Ok(Ok(true)) => Ok(()),
            Ok(Err(error)) => Err(error),
            _ => describe(&ANY.read_secret(path)?, path, Secrets(self.show_secrets), facts),
        };
        outline::print(facts)?;
        result.with_context(|| path.display().to_string())
    }
}

fn describe(file: &[u8], path: &Path, secrets: Secrets, facts: &mut Value) -> Result<()> {
    let fits = |kind: files::Kind| file.len() as u64 <= kind.limit();
    match file {
        [] => bail!("it is empty"),
        _ if file.starts_with(file_formats::android::BOOT_MAGIC) => {
            image::partition(file, secrets, facts)
        }
        _ if !matches!(Footer::parse(file), Err(avb::Error::NoFooter)) => {
            guest::signed(file, facts)
        }
        _ if Slot::read(file) != Err(SlotError::Missing) => image::firmware(file, secrets, facts),
        _ if file.starts_with(b"AVB0") => guest::bare_vbmeta(file, facts),
        _ if file.starts_with(b"pvmf") => image::config(file, secrets, facts),
        _ if file.starts_with(file_formats::tree::MAGIC) => tree::blob(file, secrets, facts),
        _ if guest::is_unsigned(file) => guest::unsigned(file, facts),
        _ if fits(IMAGE) && image::is_foreign_firmware(file) => {
            image::firmware(file, secrets, facts)
        }
        _ if bcc_handover::PublicKey::parse(file).is_ok() => handover::root_key(file, facts),
        _ if handover::looks_like_a_chain(file) => handover::chain(file, facts),
        _ if handover::looks_like_a_handover(file) => handover::describe(file, secrets, facts),
        _ if fits(KEY) && key::parse_public(file) != Err(NotAKey) => rsa_key(file, facts),
        _ => match fits(TREE).then(|| file_formats::tree::source(file)).flatten() {
            Some(source) => tree::source(&source, path, secrets, facts),
            None => match file_formats::kernel::mistaken_for_one(file) {
                Some(what) => bail!("it is {what}"),
                None => bail!("it is of no kind that this tool knows"),
            },
        },
    }
}

/// Records the kind of the file in `facts`, with one line on what such a file is for.
fn introduce(facts: &mut Value, kind: &str, purpose: &str) {
    facts["kind"] = kind.into();
    facts["purpose"] = purpose.into();
}

/// Describes an RSA key. The secret numbers of a private key are never shown.
fn rsa_key(file: &[u8], facts: &mut Value) -> Result<()> {
    let public = key::parse_public(file)?;
    match key::parse_private(file) {
        Ok(_) => introduce(facts, "private key", "signs guests, as `sign --key`"),
        Err(_) => introduce(facts, "public key", "names whom to trust, as `pack --avb-key`"),
    }
    let parsed = PublicKey::parse(&public)?;
    facts["algorithm"] = format!("RSA-{}", parsed.bits()).into();
    facts["key"] = key::fingerprint(&public)?.into();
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
