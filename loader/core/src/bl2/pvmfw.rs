//! The loader's inputs to the pvmfw step, which builds the region that pKVM gives each protected
//! guest.

use alloc::vec::Vec;

use bcc_handover::{Firmware, Handover, Mode, Stage};
use dtbo_apply::Tree;
use pvmfw_step::{ALIGNMENT, Entries, MAX_REGION, Step, copy_node};
use zeroize::Zeroize;

use super::load::{Images, Loaded};
use super::rollback::Floors;
use crate::avb_ops::Colour;
use crate::board::Lock;
use crate::buffer::{Arena, addresses};
use crate::images::Boot;
use crate::vbmeta::Metadata;
use crate::{Error, Result};

/// The vbmeta property with config entry 1.
pub const OVERLAY_PROPERTY: &str = "pvmfw.overlay";
/// The vbmeta property with config entry 3.
pub const REFERENCE_PROPERTY: &str = "pvmfw.reference_tree";
/// Where Android's build puts the root digest of Microdroid's vendor partition.
const VENDOR_DIGEST: &str = "com.android.build.microdroid-vendor.root_digest";

/// pvmfw's region. It holds secrets, so it is wiped unless it is [kept](Self::keep): a boot that
/// fails later must not leave them to the next one.
pub(super) struct Region<'a>(pub &'a mut [u8]);

impl Region<'_> {
    pub fn keep(mut self) {
        self.0 = &mut [];
    }
}

impl Drop for Region<'_> {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

/// The DICE inputs of pvmfw's stage. The hypervisor is in `boot`, so all that was loaded counts as
/// pvmfw's code. A change to how the mode, the authority or the hidden input is computed would make
/// every guest lose its sealed data.
pub(super) fn measure(
    own: &Handover<'_>,
    colour: Colour,
    metadata: &Metadata,
    images: &Images<'_>,
    floors: &Floors,
    lock: &Lock,
) -> Result<Stage> {
    let mut firmware = Firmware::default();
    firmware.security_version =
        images.get("pvmfw").and_then(|it| it.vbmeta).map_or(0, |it| it.index);
    firmware.stored_indexes = floors.by_name();
    let is_debug = colour == Colour::Orange || own.is_debug();
    let mut stage = firmware.stage(if is_debug { Mode::Debug } else { Mode::Normal });

    let mut code = Vec::from([Stage::digest(&metadata.digest()?.2)]);
    code.extend(images.all().map(|image| Stage::digest(&image.digest)));
    stage.code = Stage::digest(code.as_flattened());

    // The top-level key stands for those of the optional images, so a release may add or drop one.
    let (top, mut keys) = (metadata.images().first(), Vec::new());
    for vbmeta in [top].into_iter().chain(images.required.iter().map(|it| it.vbmeta)) {
        let key = vbmeta.map(|it| it.claims()).transpose()?.and_then(|claims| claims.key());
        keys.push(Stage::digest(key.map_or(&[], |key| key.as_bytes())));
    }
    stage.authority = Stage::digest(keys.as_flattened());
    *stage.hidden = Stage::digest(&lock.nonce);
    Ok(stage)
}

/// What goes into the region, beside the handover.
pub(super) struct Contents<'a> {
    pub image: &'a Loaded<'a>,
    pub metadata: &'a Metadata,
    pub vm_dtbo: &'a [u8],
}

impl Contents<'_> {
    /// Takes the step from BL2's `own` handover. Returns the region, which lies in `arena`, and the
    /// host's `tree` as a blob that reserves it.
    pub fn place<'a>(
        &self,
        own: &Handover<'_>,
        stage: &Stage,
        tree: Tree,
        arena: &mut Arena<'a>,
    ) -> Result<(Region<'a>, Vec<u8>)> {
        let binary = self.image.parse(Boot::parse)?.kernel;
        let reference = self.reference_tree(&tree).map_err(|it| it.of("the reference tree"))?;
        let mut entries = Entries::default();
        entries.overlay = self.property(OVERLAY_PROPERTY).unwrap_or_default();
        (entries.vm_dtbo, entries.reference_tree) = (self.vm_dtbo, &reference);

        arena.align(ALIGNMENT);
        let size = binary.len().min(arena.0.len()).min(MAX_REGION);
        arena.0[..size].copy_from_slice(&binary[..size]);
        let step = Step { own, stage, firmware_size: binary.len(), entries };
        let address = addresses(arena.0).start;
        let done = step.run(arena.0, address, tree)?;
        Ok((Region(arena.take(done.region_size as u64, ALIGNMENT)?), done.tree))
    }

    /// A property of a vbmeta whose key is part of pvmfw's authority. The signer of another image,
    /// such as `system`, has no say in what guests get.
    fn property(&self, key: &str) -> Option<&[u8]> {
        self.metadata.property_in(key, |name| ["vbmeta", "pvmfw"].contains(&name))
    }

    /// The reference tree: the signed one, or else what the `host`'s tree has at `/avf/reference`.
    /// The digest of Microdroid's vendor partition is added to it.
    fn reference_tree(&self, host: &Tree) -> Result<Vec<u8>, Error> {
        let mut tree = self.property(REFERENCE_PROPERTY).map(Tree::parse).transpose()?;
        let in_host = host.root().child("avf").and_then(|it| it.child("reference"));
        if let (None, Some(node)) = (&tree, in_host) {
            copy_node(node, tree.insert(Tree::new()).root_mut());
        }
        let is_vendor = |name: &str| ["vbmeta", "vbmeta_vendor", "vendor"].contains(&name);
        if let Some(digest) = self.metadata.property_in(VENDOR_DIGEST, is_vendor) {
            let avf = tree.get_or_insert_default().root_mut().ensure_child("avf");
            avf.set("vendor_hashtree_descriptor_root_digest", digest);
        }
        Ok(tree.as_ref().map(Tree::to_bytes).transpose()?.unwrap_or_default())
    }
}
