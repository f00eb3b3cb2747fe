//! Takes an image apart into pvmfw.bin and, if it is packed, its config data.

use anyhow::{Context, Result};
use config_header::Config;
use pvmfw_core::{Slot, SlotError};

const PAGE_SIZE: usize = linker::PAGE_SIZE as usize;

/// Returns pvmfw.bin, and the bytes from the place of its config data on, which may be none.
pub fn split(image: &[u8]) -> Result<(&[u8], &[u8])> {
    let size = match Slot::binary_size(image) {
        // A firmware that is not ours does not say where it ends, but its config data can be found.
        Err(SlotError::Missing) => (PAGE_SIZE..image.len())
            .step_by(PAGE_SIZE)
            .find(|&at| Config::parse(&image[at..]).is_ok())
            .unwrap_or(image.len()),
        size => size?.try_into()?,
    };
    let binary = image.get(..size).filter(|binary| !binary.is_empty());
    let config = image.get(size.next_multiple_of(PAGE_SIZE)..).unwrap_or_default();
    Ok((binary.context("it is cut short")?, config))
}

/// Whether the code in `binary` is that of the firmware inside this tool, whatever its settings.
pub fn is_built_in(binary: &[u8]) -> bool {
    let code = Slot::OFFSET + Slot::SIZE..;
    binary.get(..Slot::OFFSET) == super::BUILT_IN.get(..Slot::OFFSET)
        && binary.get(code.clone()) == super::BUILT_IN.get(code)
}
