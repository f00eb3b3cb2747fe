//! The refusals that a caller can lift. docs/codes.md lists their codes, and a test holds that page
//! equal to this file.

use strum::{Display, EnumString, VariantNames};

/// Something that would lose or expose data, and is refused unless the caller
/// [allows](crate::Identity::allowing) it. It is displayed and parsed as its stable code, such as
/// `same-label`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, EnumString, VariantNames)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum Danger {
    /// The guest's secret ends with this boot, and so does all data under it.
    FleetingSecret,
    /// The key for a request is not known to come from this release.
    ForeignKey,
    /// Two data disks would have one label, and the host could swap them.
    SameLabel,
    /// The old disk of an import decrypts to noise.
    Noise,
    /// A move would give up more sectors than bad luck explains.
    ManyBadSectors,
    /// The data has changed since its move began, so an older release may have forged a part.
    UnverifiedMove,
}

impl Danger {
    /// Every code.
    pub const CODES: &[&str] = Self::VARIANTS;
}
