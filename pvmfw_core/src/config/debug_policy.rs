//! The trusted overlay, in entry 1 of the config data, may be a debug policy: a set of switches
//! that open a guest to inspection.

use dtbo_apply::{Tree, as_u32};

/// What a debug policy allows, as far as the firmware is concerned.
#[derive(Clone, Copy, Default)]
pub(crate) struct DebugPolicy {
    pub log: bool,
    pub ramdump: bool,
}

impl DebugPolicy {
    /// Finds the policy in the guest's tree. Only the trusted overlay can have put one there. The
    /// finished tree is searched, not the overlay, because an overlay has several ways to name a
    /// node.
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
