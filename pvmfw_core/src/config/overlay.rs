//! Entry 1, the trusted overlay, which may be a debug policy.

use dtbo_apply::{Blob, Tree, as_u32};

use crate::Refusal;

/// The overlay is copied to the heap, and then into the tree.
const MAX_SIZE: usize = 64 * 1024;
const MAX_ITEMS: usize = 2048;

pub(crate) struct Overlay<'a>(Blob<'a>);

impl<'a> Overlay<'a> {
    pub(super) fn parse(bytes: &'a [u8]) -> Result<Self, Refusal> {
        let blob =
            Blob::parse(bytes).map_err(|error| refusal!(InvalidConfigData, "overlay: {error}"))?;
        if blob.items() > MAX_ITEMS || Blob::declared_size(bytes).is_ok_and(|size| size > MAX_SIZE)
        {
            return Err(refusal!(
                InvalidConfigData,
                "overlay: it has more than {MAX_SIZE} bytes, or {MAX_ITEMS} nodes and properties"
            ));
        }
        Ok(Self(blob))
    }

    pub fn apply(&self, tree: Tree) -> Result<Tree, Refusal> {
        tree.with_overlay(self.0.into())
            .map_err(|error| refusal!(InvalidConfigData, "overlay: {error}"))
    }
}

/// What a debug policy allows, as far as the firmware is concerned.
#[derive(Clone, Copy, Default)]
pub(crate) struct DebugPolicy {
    pub log: bool,
    pub ramdump: bool,
}

impl DebugPolicy {
    /// The policy in the guest's tree. Only the trusted overlay can have put one there, and judging
    /// the result finds it however the overlay names its targets.
    pub fn find(tree: &Tree) -> Option<Self> {
        let has_guest = |name: &str| {
            let parents = tree.root().children().filter(|node| base_name(node.name()) == name);
            parents.flat_map(|node| node.children()).any(|node| base_name(node.name()) == "guest")
        };
        let is_on = |name| {
            tree.node("/avf/guest/common").and_then(|node| as_u32(node.property(name)?)) == Some(1)
        };
        (has_guest("avf") || has_guest("virtualization"))
            .then(|| Self { log: is_on("log"), ramdump: is_on("ramdump") })
    }
}

/// A guest's path lookup may ignore the unit address, so we do too.
fn base_name(name: &str) -> &str {
    name.split_once('@').map_or(name, |(base, _)| base)
}
