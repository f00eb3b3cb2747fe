//! Which board this is, and so which trees and overlays are for it.

use alloc::string::String;
use alloc::vec::Vec;

use dtbo_apply::{Node, as_u32};

/// What the firmware says of the board.
#[derive(Clone, Debug, Default)]
pub struct Identity {
    /// The board's names, from the most specific to the most general.
    compatible: Vec<String>,
    /// The names that the tree in use gives it.
    in_tree: Vec<String>,
    id: u32,
    revision: Option<u32>,
}

/// The names in a `compatible` property.
pub(super) fn names(compatible: Option<&[u8]>) -> Vec<String> {
    let all = compatible.unwrap_or_default().split(|&byte| byte == 0).filter(|it| !it.is_empty());
    all.map(|name| String::from_utf8_lossy(name).into()).collect()
}

impl Identity {
    /// The board whose `firmware` has this root in its tree. The root's `board_id` counts before the
    /// platform's `id`.
    pub fn new(firmware: &Node, id: u32) -> Self {
        let number = |name| firmware.property(name).and_then(as_u32);
        Self {
            compatible: names(firmware.property("compatible")),
            in_tree: Vec::new(),
            id: number("board_id").unwrap_or(id),
            revision: number("board_rev"),
        }
    }

    /// From now on, the board also answers to the names in the root of its own tree.
    pub fn learn(&mut self, root: &Node) {
        self.in_tree = names(root.property("compatible"));
    }

    pub(super) fn has_name(&self) -> bool {
        !self.compatible.is_empty()
    }

    /// Whether an entry of a table with this ID and revision may be for the board. `mkdtboimg`
    /// writes 0 for what it is not told, so 0 fits any board.
    pub(super) fn fits_entry(&self, id: u32, revision: u32) -> bool {
        [0, self.id].contains(&id) && self.revision.is_none_or(|own| [0, own].contains(&revision))
    }

    /// How closely a tree or an overlay with these `names` fits the board, where 0 is best. A shared
    /// name is not enough, since two boards share that of their chip: the one's most specific name
    /// must be among the other's.
    pub(super) fn distance(&self, names: &[String]) -> Option<usize> {
        let from = |own: &Vec<String>| match names.contains(own.first()?) {
            true => Some(0),
            false => own.iter().position(|it| Some(it) == names.first()),
        };
        [&self.compatible, &self.in_tree].into_iter().filter_map(from).min()
    }
}

impl core::fmt::Display for Identity {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        let name = self.compatible.first().map_or("", String::as_str);
        write!(f, "{name:?} with the ID {:#x}", self.id)
    }
}
