//! The stored rollback indexes that guard one boot.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use bcc_handover::Handover;

use crate::Result;
use crate::avb_ops::{AvbOps, IoError};
use crate::early::STAGES;
use crate::vbmeta::Metadata;

/// The rollback location that `pvmfw-device sign` gives the top-level vbmeta.
const OWN_VBMETA: usize = 2;

/// One image's stored index.
struct Floor {
    name: String,
    register: usize,
    before: u64,
    /// What is stored by the time that Linux starts.
    after: u64,
}

/// The stored index of BL1, of BL2 and of each vbmeta.
pub(super) struct Floors(Vec<Floor>);

impl Floors {
    /// Reads the stored indexes. If they `rise`, each is to become that of the image that boots. The
    /// indexes of BL1 and BL2 are the security versions in their DICE certificates.
    pub fn read(
        ops: &dyn AvbOps,
        own: &Handover<'_>,
        metadata: &Metadata,
        rise: bool,
    ) -> Result<Self> {
        let stages = STAGES.into_iter().zip(own.certificates()).enumerate();
        let stages = stages.map(|(at, (name, it))| (name, at, it.security_version.unwrap_or(0)));
        // Only an unlocked device gets here with a location that it does not have.
        let images = metadata.images().iter();
        let images = images.filter_map(|it| Some((it.name(), it.register().ok()?, it.index)));
        let mut all = Vec::new();
        for (name, register, index) in stages.chain(images) {
            let before = match ops.rollback_index(register) {
                Err(IoError::NoSuchValue) if !rise => continue,
                stored => stored?,
            };
            let after = if rise { before.max(index) } else { before };
            all.push(Floor { name: name.into(), register, before, after });
        }
        let top = &metadata.images()[0];
        if rise && top.name() == "vbmeta" && all.iter().all(|it| it.register != OWN_VBMETA) {
            // The vbmeta has left that location. Unless it rises too, the last release from before
            // the move would boot for ever. A location that was never used stays free.
            let before = ops.rollback_index(OWN_VBMETA)?;
            let after = if before > 0 { before.max(top.index) } else { 0 };
            all.push(Floor { name: top.name().into(), register: OWN_VBMETA, before, after });
        }
        Ok(Self(all))
    }

    /// The indexes that are stored after [`raise`](Self::raise). Of two images with one name, the
    /// first counts, so no partition can pose as a stage.
    pub fn by_name(&self) -> BTreeMap<String, u64> {
        let mut all = BTreeMap::new();
        self.0.iter().for_each(|it| _ = all.entry(it.name.clone()).or_insert(it.after));
        all
    }

    /// Stores each index that rises.
    pub fn raise(&self, ops: &dyn AvbOps) -> Result {
        let mut rising = self.0.iter().filter(|it| it.after > it.before);
        Ok(rising.try_for_each(|it| ops.set_rollback_index(it.register, it.after))?)
    }
}
