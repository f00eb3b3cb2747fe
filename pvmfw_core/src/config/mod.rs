//! The trusted inputs: the slot, and the config data behind the image.

mod debug_policy;
mod keys;

use alloc::vec::Vec;
use core::fmt;

use bcc_handover::Handover;
use config_header::{Config, Entry, ReservedBlob, RollbackPolicy, Version};
pub(crate) use debug_policy::DebugPolicy;
use dtbo_apply::Blob;
pub(crate) use keys::Keys;

use crate::assignment::Catalog;
use crate::{Cause, Refusal, Slot};

/// The limit for the overlay, the VM DTBO and the reference tree together. All may end up in the
/// guest's tree, which is built on the heap.
const MAX_TREE_BYTES: usize = 80 * 1024;
const MAX_TREE_ITEMS: usize = 2560;
/// The largest page that arm64 has.
const MAX_BLOB_SIZE: usize = 64 * 1024;
const MAX_COMPATIBLE_SIZE: usize = 128;

/// The trusted inputs, each checked to be well-formed: a loader that is trusted can still be
/// mistaken.
pub(crate) struct Trusted<'a> {
    pub slot: &'a Slot<'a>,
    pub keys: Keys<'a>,
    pub handover: Handover<'a>,
    pub overlay: Option<Blob<'a>>,
    pub catalog: Option<Catalog<'a>>,
    pub reference: Option<Blob<'a>>,
    pub reserved: Vec<ReservedBlob<'a>>,
    pub policies: Vec<RollbackPolicy<'a>>,
}

impl<'a> Trusted<'a> {
    #[inline(never)]
    pub fn load(
        slot: &'a Slot<'a>,
        config: &'a [u8],
        warn: &dyn Fn(fmt::Arguments<'_>),
    ) -> Result<Self, Refusal> {
        let config = Config::parse(config).map_err(malformed)?;
        if config.version() > Version::LATEST {
            warn(format_args!(
                "config version {} is read as {}",
                config.version(),
                Version::LATEST
            ));
        }
        if config.flags() != 0 {
            warn(format_args!("config flags {:#x} are unknown", config.flags()));
        }
        // Malformed extra keys can be ignored, since fewer guests then boot. Malformed policies
        // cannot, since more would.
        let mut keys = Keys::new(slot.key, slot.retired_keys)?;
        if config.get(Entry::Keys).is_some_and(|blob| keys.extend(blob).is_none()) {
            warn(format_args!("config {} is malformed, and ignored", Entry::Keys));
        }
        let policies =
            config.get(Entry::RollbackPolicies).map(RollbackPolicy::read_all).transpose();
        let handover = Handover::verify(config.handover()).and_then(without_ml_dsa);
        let handover = handover.map_err(|error| {
            refusal!(InvalidDiceHandover, Cause::HandoverInvalid, "handover: {error}")
        })?;
        let [overlay, vm_dtbo, reference] = trees(&config)?;
        Ok(Self {
            slot,
            keys,
            handover,
            overlay,
            catalog: vm_dtbo.map(Catalog::read).transpose()?,
            reference,
            reserved: reserved_blobs(&config)?,
            policies: policies.map_err(malformed)?.unwrap_or_default(),
        })
    }
}

/// The firmware is built without ML-DSA in chains. A host's program may have it, and must still
/// come to the firmware's verdict.
fn without_ml_dsa(handover: Handover<'_>) -> Result<Handover<'_>, bcc_handover::Error> {
    use bcc_handover::Algorithm::{Ed25519, P256, P384};
    use bcc_handover::{Error, Problem, PublicKey};
    let is_ml_dsa = |key: &PublicKey| ![Ed25519, P256, P384].contains(&key.algorithm());
    if is_ml_dsa(handover.root_key()) {
        return Err(Error::RootKey(Problem::MlDsaKey));
    }
    match handover.certificates().iter().position(|it| is_ml_dsa(&it.key)) {
        Some(index) => Err(Error::Certificate(index.saturating_add(1), Problem::MlDsaKey)),
        None => Ok(handover),
    }
}

fn malformed(error: config_header::Error) -> Refusal {
    let cause = match error {
        config_header::Error::Magic(_) => Cause::ConfigMissing,
        _ => Cause::ConfigMalformed,
    };
    refusal!(InvalidConfigData, cause, "config data: {error}")
}

fn trees<'a>(config: &Config<'a>) -> Result<[Option<Blob<'a>>; 3], Refusal> {
    let (mut found, mut size, mut items) = ([None; 3], 0, 0);
    for (entry, place) in
        [Entry::Overlay, Entry::VmDtbo, Entry::ReferenceTree].into_iter().zip(&mut found)
    {
        let Some(bytes) = config.get(entry) else { continue };
        let blob = Blob::parse(bytes).map_err(|error| {
            refusal!(InvalidConfigData, Cause::ConfigMalformed, "config {entry}: {error}")
        })?;
        size = blob.content_size().saturating_add(size);
        items = blob.items().saturating_add(items);
        *place = Some(blob);
    }
    if size > MAX_TREE_BYTES || items > MAX_TREE_ITEMS {
        return Err(refusal!(
            InvalidConfigData,
            Cause::ConfigTooLarge,
            "config data: its trees have more than {MAX_TREE_BYTES} bytes, \
             or {MAX_TREE_ITEMS} nodes and properties"
        ));
    }
    Ok(found)
}

fn reserved_blobs<'a>(config: &Config<'a>) -> Result<Vec<ReservedBlob<'a>>, Refusal> {
    let blobs = config.get(Entry::ReservedMemory).map(ReservedBlob::read_all).transpose();
    let blobs = blobs.map_err(malformed)?.unwrap_or_default();
    if blobs
        .iter()
        .any(|blob| blob.bytes.len() > MAX_BLOB_SIZE || blob.compatible.len() > MAX_COMPATIBLE_SIZE)
    {
        return Err(refusal!(
            InvalidConfigData,
            Cause::ConfigTooLarge,
            "config data: a reserved blob has more than {MAX_BLOB_SIZE} bytes, \
             or its compatible more than {MAX_COMPATIBLE_SIZE}"
        ));
    }
    Ok(blobs)
}
