use core::fmt;
use core::ops::Range;

use crate::Refusal;

/// All that a boot needs from the world. Any method added later will have a default.
pub trait Machine {
    /// Exactly these bytes of the guest's RAM. The range is never empty, and lies between
    /// [`linker::RAM_START`] and [`linker::ADDRESS_LIMIT`].
    ///
    /// The guest is hashed in place, so a byte must not change once it has been read. A
    /// protecting hypervisor takes each page from the host by the time of its first use.
    fn memory(&self, range: Range<u64>) -> Result<&[u8], Refusal>;

    /// Fills `bytes` with entropy that the host can neither see nor choose.
    fn entropy(&self, bytes: &mut [u8]) -> Result<(), Refusal>;

    /// The unit in which the hypervisor protects and shares memory: a power of two.
    fn granule(&self) -> u64;

    /// Reports something that does not stop the boot.
    fn warn(&self, message: fmt::Arguments<'_>);
}
