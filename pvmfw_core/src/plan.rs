//! The result of a boot's checks: what the firmware must write, clear and jump to.

use alloc::vec::Vec;
use core::fmt;
use core::ops::Range;

use zeroize::Zeroizing;

use crate::guest::VerifiedGuest;
use crate::pages::Pages;
use crate::placement::Fitted;
use crate::region::Region;
use crate::{Console, Refusal};

/// What remains to be done once every check has passed. No two of its ranges overlap.
#[non_exhaustive]
pub struct Plan<'a> {
    /// The first byte of the verified kernel.
    pub entry: u64,
    /// Where the guest's tree goes, and so the guest's x0.
    pub tree_address: u64,
    /// The guest's tree.
    pub tree: Vec<u8>,
    /// The pages that hold the guest's handover, with zeroes behind it.
    pub handover_pages: Range<u64>,
    /// The guest's handover.
    pub handover: Zeroizing<Vec<u8>>,
    /// The pages that follow, each with the reserved blob at its start and zeroes behind that.
    pub blobs: Vec<(Range<u64>, &'a [u8])>,
    /// What to clear: the kernel's unsigned bytes, and what our tree leaves of the host's.
    pub zero: Vec<Range<u64>>,
    /// Whether the guest is debuggable.
    pub debuggable: bool,
    /// Whether the firmware's console stays mapped for the guest's `earlycon`.
    pub keeps_console: bool,
}

impl<'a> Plan<'a> {
    pub(crate) fn new(
        fitted: Fitted,
        guest: &VerifiedGuest<'_>,
        tree: Vec<u8>,
        handover: Zeroizing<Vec<u8>>,
        pages: Pages<'a>,
    ) -> Result<Self, Refusal> {
        let places = fitted.with_tree(tree.len())?;
        let zero = [
            places.kernel().behind(guest.contents.kernel.signed_size()),
            places.tree().behind(tree.len() as u64),
        ];
        Ok(Self {
            entry: guest.entry,
            tree_address: places.tree().start(),
            tree,
            handover_pages: pages.handover.range(),
            blobs: pages.blobs.into_iter().map(|(page, blob)| (page.range(), blob.bytes)).collect(),
            handover,
            zero: zero.into_iter().flatten().map(Region::range).collect(),
            debuggable: guest.contents.debuggable,
            keeps_console: guest.contents.debuggable
                || guest.contents.console_and_arguments().0 == Console::Log,
        })
    }
}

/// Leaves out the handover, the blobs, and the tree with its seeds.
impl fmt::Debug for Plan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Plan").field("entry", &self.entry).finish_non_exhaustive()
    }
}
