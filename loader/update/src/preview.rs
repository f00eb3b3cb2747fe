//! The slot that a package would make, to verify before anything is written.

use loader_core::disk::{Drive, Source};
use loader_core::misc::BootSlot;
use loader_core::{Cause, Error, Result, demand, fault};

use crate::package::{BOOTLOADER, Package, PackageSource};

/// The images of a package, as the partitions of a slot without a suffix, beside those of the disk
/// that belong to no slot.
pub struct Preview<'a, 'd> {
    pub package: &'a Package,
    pub source: &'a mut dyn PackageSource,
    pub drive: &'a mut Drive<'d>,
    /// The slot that stays.
    pub kept: BootSlot,
}

impl Preview<'_, '_> {
    /// The partition on the disk that stands for an image which the package does not have.
    fn on_disk(&self, name: &str) -> Result<String> {
        let suffix = if name == BOOTLOADER { self.kept.suffix() } else { "" };
        let found = self.drive.partition(&format!("{name}{suffix}")).map(|it| it.name.clone());
        found.map_err(|_| fault!(UnsupportedPackage, "it lacks {name}"))
    }
}

impl Source for Preview<'_, '_> {
    fn size(&self, name: &str) -> Result<u64> {
        match self.package.image(name) {
            Some(image) => Ok(image.size),
            None => self.drive.size(&self.on_disk(name)?),
        }
    }

    fn read(&mut self, name: &str, offset: u64, buffer: &mut [u8]) -> Result {
        let Some(image) = self.package.image(name) else {
            return self.drive.read(&self.on_disk(name)?, offset, buffer);
        };
        let end = offset.saturating_add(buffer.len() as u64);
        demand!(end <= image.size, BadPackage, "{name} is cut short");
        let first = image.chunks.partition_point(|it| it.place.end <= offset);
        for chunk in image.chunks[first..].iter().take_while(|it| it.place.start < end) {
            let bytes = chunk.unpack(self.source).map_err(Error::because(Cause::BadPackage))?;
            let (from, to) = (offset.max(chunk.place.start), end.min(chunk.place.end));
            let within = |base: u64| (from - base) as usize..(to - base) as usize;
            buffer[within(offset)].copy_from_slice(&bytes[within(chunk.place.start)]);
        }
        Ok(())
    }
}
