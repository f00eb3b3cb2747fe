//! Why a disk command fails.

use std::fmt::Display;
use std::io;

use crate::KeyId;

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
    #[error("the sector at byte {0} of its data was changed, so the move cannot be made")]
    ChangedSector(u64),
    #[error("the data is no longer what it was when its move or its import began")]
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
}

impl Error {
    /// The kind of failure, in a word that stays the same in later releases.
    pub fn word(&self) -> &'static str {
        match self {
            Self::Blank => "blank",
            Self::Unknown | Self::Foreign | Self::NoRetiredKey(_) => "foreign",
            Self::Retired(_) | Self::RetiredTwice { .. } => "retired",
            Self::NewerRelease { .. } | Self::NewerFormat(_) => "newer",
            Self::BelowFloor { .. } => "below-floor",
            Self::ChangedHeader
            | Self::Truncated { .. }
            | Self::ChangedSector(_)
            | Self::ChangedContent
            | Self::Unreadable => "changed",
            Self::NotBlank => "not-blank",
            Self::Busy(_) => "busy",
            Self::Unsupported(_) => "unsupported",
            Self::Size(_)
            | Self::NoRoom { .. }
            | Self::HighFloor { .. }
            | Self::Name
            | Self::NotOpen
            | Self::System(..)
            | Self::Identity(_) => "failed",
        }
    }
}

/// For `map_err`: says what the system was asked to do.
pub(super) fn cannot<E: Into<io::Error>>(task: impl Display) -> impl FnOnce(E) -> Error {
    move |error| Error::System(task.to_string(), error.into())
}
