//! The codes of warnings and of the refusals that `--allow` lifts. docs/codes.md says what each means,
//! and a test holds that page equal to this file.

use strum::{Display, EnumString, VariantNames};

/// A variant's name gives its code, such as `open-console`, so none is ever renamed or removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, EnumString, VariantNames)]
#[strum(serialize_all = "kebab-case")]
pub enum Code {
    // Files that come in.
    PublishedKey,
    InputLeftOut,
    WrongInput,
    UnusualInput,
    NoEffect,
    // A guest.
    OpenConsole,
    UnclearedMemory,
    RootFailsOpen,
    RootMissing,
    InitramfsMisfit,
    InitrdUnsized,
    NoProtectedDma,
    CannotRun,
    Placeholder,
    SmallPages,
    UnsignedBytes,
    MayNotBoot,
    // An image.
    OldFirmware,
    PinOverridesUpdatable,
    PinsShareSecret,
    BlobExposed,
    BlobByName,
    AndroidDiffers,
    FirmwareWarning,
    Unchecked,
    // Signing or packing again.
    DropsSetting,
    DropsMinimum,
    DropsRetiredKey,
    // Attestation.
    DebugMode,
    SaltUnmeasured,
    ShortChallenge,
    AnyDevice,
    AnyGuest,
    SecretUnnamed,
    RevocationUnlisted,
    // Files that go out, and devices.
    OwnerChanges,
    HardLinked,
    FileKept,
    WriteFailed,
    DiskBusy,
    SlotUnproven,
}

impl Code {
    pub const ALL: &[&str] = Self::VARIANTS;
}
