//! Why a disk command fails.

use std::fmt::Display;
use std::io;

use crate::{Danger, KeyId};

/// Why a data disk was not made, opened or closed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Error {
    #[error("it holds no data disk; it is new, or the host has blanked it")]
    Blank,
    #[error("it is not blank, and is no data disk; a plain dm-crypt disk must be imported")]
    Unknown,
    #[error("it is a data disk, but not this guest's, or it has another label")]
    Foreign,
    #[error("it claims to be under the secret of release {index}, and this is release {own}")]
    NewerRelease { index: u64, own: u64 },
    #[error("it claims to have version {0} of the format, which this program does not know")]
    NewerFormat(u32),
    #[error("its data comes from release {index}, and the floor is {floor}")]
    BelowFloor { index: u64, floor: u64 },
    #[error("its header was changed")]
    ChangedHeader,
    #[error("it has {size} bytes, and had {needed} when it was made")]
    Truncated { size: u64, needed: u64 },
    #[error("the old disk cannot be read in the MiB from byte {0}")]
    OldDisk(u64),
    #[error("the old disk is no longer what it was when its import began")]
    ChangedContent,
    #[error(
        "neither end of its data can be read, so its journal was changed, or the disk has failed"
    )]
    Unreadable,
    #[error("it is not blank; --force destroys what it holds")]
    NotBlank,
    #[error("{0} is in use")]
    Busy(String),
    #[error("Linux lacks {0}")]
    Unsupported(&'static str),
    #[error("it has {0} bytes, and a data disk needs 512 KiB to 4 TiB")]
    Size(u64),
    #[error("it has room for {room} bytes of data, and the old disk has {needed}")]
    NoRoom { room: u64, needed: u64 },
    #[error("the floor {floor} is above this release's own rollback index, {own}")]
    HighFloor { floor: u64, own: u64 },
    #[error(
        "a name has 1 to 127 ASCII letters, digits, `-` and `_`, and is not `control`, nor starts with `pvmfw-`"
    )]
    Name,
    #[error("it is no open data disk")]
    NotOpen,
    #[error("cannot {0}: {1}")]
    System(String, io::Error),
    #[error(transparent)]
    Identity(#[from] crate::Error),
    #[error(
        "its data comes from the retired key {0}, whose holder may have forged it; \
         --retired-key {0} takes it"
    )]
    Retired(KeyId),
    #[error(
        "its move from the retired key {from} to {to}, which is now retired too, was cut short; \
         finish it under an image that trusts {to}"
    )]
    RetiredTwice { from: KeyId, to: KeyId },
    #[error("this guest's secrets do not open it, and it has none of the retired key {0}")]
    NoRetiredKey(KeyId),
    #[error(
        "it starts with zeroes, but is not blank: it holds other data, or is a data disk that has \
         lost its header"
    )]
    NoHeader,
    #[error(
        "{0} has this label too, so the host could swap the two; give each disk its own --label, \
         or detach one that is a backup"
    )]
    SameLabel(String),
    #[error(
        "the old disk does not start with data under this secret; check its label and its rollback \
         index, and if its data starts at an offset, give a loop device of that part"
    )]
    Noise,
    #[error(
        "more than {0} of its sectors are changed or cannot be read, and a move would give them up \
         for good; bring back a good copy of the disk"
    )]
    ManyBadSectors(usize),
    #[error("other sectors are bad each time that it is read; try again once the disk works")]
    Unsteady,
    #[error(
        "its data is no longer what it was when its move began, so an older release may have \
         forged a part; try again, or bring back a good copy of the disk"
    )]
    ChangedDuringMove,
}

impl Error {
    /// The kind of failure, in a word that stays the same in later releases.
    pub fn word(&self) -> &'static str {
        match self {
            Self::Blank => "blank",
            Self::Unknown | Self::NoHeader | Self::Foreign | Self::NoRetiredKey(_) => "foreign",
            Self::Retired(_) | Self::RetiredTwice { .. } => "retired",
            Self::NewerRelease { .. } | Self::NewerFormat(_) => "newer",
            Self::BelowFloor { .. } => "below-floor",
            Self::ChangedHeader
            | Self::Truncated { .. }
            | Self::ManyBadSectors(_)
            | Self::ChangedDuringMove
            | Self::ChangedContent
            | Self::Unreadable => "changed",
            Self::NotBlank => "not-blank",
            Self::Busy(_) => "busy",
            Self::Unsupported(_) => "unsupported",
            Self::SameLabel(_) => "same-label",
            Self::Noise => "noise",
            Self::Identity(crate::Error::Fleeting) => "fleeting-secret",
            Self::Size(_)
            | Self::OldDisk(_)
            | Self::Unsteady
            | Self::NoRoom { .. }
            | Self::HighFloor { .. }
            | Self::Name
            | Self::NotOpen
            | Self::System(..)
            | Self::Identity(_) => "failed",
        }
    }

    /// The danger that the caller can [allow](crate::Identity::allowing), if this is a refusal of one.
    pub fn danger(&self) -> Option<Danger> {
        match self {
            Self::SameLabel(_) => Some(Danger::SameLabel),
            Self::Noise => Some(Danger::Noise),
            Self::ManyBadSectors(_) => Some(Danger::ManyBadSectors),
            Self::ChangedDuringMove => Some(Danger::UnverifiedMove),
            Self::Identity(error) => error.danger(),
            _ => None,
        }
    }
}

/// For `map_err`: says what the system was asked to do.
pub(super) fn cannot<E: Into<io::Error>>(task: impl Display) -> impl FnOnce(E) -> Error {
    move |error| Error::System(task.to_string(), error.into())
}
