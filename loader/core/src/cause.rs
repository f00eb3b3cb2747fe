//! Why the loader or the update client refuses something, as a value with a stable code.

use strum::{IntoStaticStr, VariantArray};

/// The kind of an [`Error`](crate::Error). It decides what a stage does next:
///
/// | | not [`is_io`](Self::is_io) | [`is_io`](Self::is_io) |
/// |---|---|---|
/// | not [`is_fatal`](Self::is_fatal) | the slot is marked unbootable | reset; then skip the slot |
/// | [`is_fatal`](Self::is_fatal) | the device halts | reset; then halt |
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum Cause {
    /// An image has no signature, or has bytes that no signature covers.
    Unsigned,
    /// An image or a package is signed by another key than the device trusts.
    WrongKey,
    /// A vbmeta or a package's manifest was changed after it was signed.
    BadSignature,
    /// An image's bytes do not match their signed digest.
    DigestMismatch,
    /// A rollback index is below the stored one, or below that of the running system.
    RolledBack,
    /// A vbmeta's flags turn verification off, which only an unlocked device allows.
    VerificationDisabled,
    /// A vbmeta is malformed, or asks for something that the loader does not support.
    BadVbmeta,
    /// A boot image, a kernel, a device tree, a stage or a sparse image cannot be used.
    BadImage,
    /// The images' kernel arguments are too long, or set a key that is the loader's.
    BadCommandLine,
    /// An image does not fit the memory that it is loaded into.
    TooLarge,
    /// A partition, or the folder for a download, has too little room.
    NoSpace,
    /// The disk lacks a partition that is needed.
    NoPartition,
    /// No slot is left to boot, so recovery runs.
    NoBootableSlot,
    /// Neither slot has a bootloader that verifies, so not even recovery can run.
    NoBootloader,
    /// There is no disk with a `misc` partition.
    NoBootDisk,
    /// Neither copy of the partition table is valid.
    BadPartitionTable,
    /// A partition cannot be read or written.
    DiskIo,
    /// The partition table cannot be read.
    PartitionTableIo,
    /// The disk does not keep what is written, so an update or a count of errors is lost.
    WriteLost,
    /// The device must note a failure in `misc` before it goes on, and cannot.
    MiscUnwritable,
    /// The secure element or the AVB protocol does not answer.
    BoardIo,
    /// The secure element or the fuses refuse a request, or hold no valid state.
    BoardRefused,
    /// The platform offers a buffer that cannot be used, or has no memory for one.
    BadBuffer,
    /// UEFI or the stage before has failed, or lacks something that the loader needs.
    PlatformFault,
    /// The device's lock state or lifecycle does not allow a fastboot command.
    Denied,
    /// A fastboot command is unknown, malformed, or not for this mode.
    BadCommand,
    /// The table of logical partitions in `super` is damaged, or not supported.
    BadSuper,
    /// The other end of a line has gone, or does not keep to the protocol.
    ConnectionLost,
    /// The battery is too low for an update.
    LowBattery,
    /// An update would replace the only slot that is known to work.
    SlotOnTrial,
    /// A slot cannot be marked successful, since it has failed or has not booted yet.
    SlotNotProven,
    /// The device has no verified key for updates.
    NoUpdateKey,
    /// An update package is malformed or cut short.
    BadPackage,
    /// An update package is of a kind or a size that the client does not take.
    UnsupportedPackage,
    /// The server does not deliver an update package.
    DownloadFailed,
}

impl Cause {
    /// Every cause.
    pub const ALL: &[Self] = Self::VARIANTS;

    /// The name that the console and `--json` give the cause. It never changes.
    pub fn code(self) -> &'static str {
        self.into()
    }

    /// The cause that has this [`code`](Self::code).
    pub fn from_code(code: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|cause| cause.code() == code)
    }

    /// Whether the other slot would do no better, so that the boot must end. In fastboot it is the
    /// connection that ends.
    pub fn is_fatal(self) -> bool {
        matches!(
            self,
            Self::NoBootloader
                | Self::NoBootDisk
                | Self::BadPartitionTable
                | Self::PartitionTableIo
                | Self::MiscUnwritable
                | Self::BoardIo
                | Self::BoardRefused
                | Self::BadBuffer
                | Self::PlatformFault
                | Self::ConnectionLost
        )
    }

    /// Whether the disk or the board could not be reached. That says nothing about what they hold,
    /// so the boot is tried again, and no slot is marked.
    pub fn is_io(self) -> bool {
        matches!(self, Self::DiskIo | Self::PartitionTableIo | Self::BoardIo)
    }
}
