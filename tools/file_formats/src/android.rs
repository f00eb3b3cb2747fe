//! Writing Android's images, in version 3.

use anyhow::{Result, ensure};

const PAGE_SIZE: usize = 4096;
const VERSION: u32 = 3;

pub fn boot(kernel: &[u8], ramdisk: &[u8], arguments: &str) -> Result<Vec<u8>> {
    // The sizes of the kernel and the ramdisk, the OS version, the header's size, four reserved
    // words.
    let words = [kernel.len().try_into()?, ramdisk.len().try_into()?, 0, 1580, 0, 0, 0, 0, VERSION];
    let header =
        [&b"ANDROID!"[..], words.map(u32::to_le_bytes).as_flattened(), &field(arguments, 1536)?]
            .concat();
    Ok(in_pages(&[&header, kernel, ramdisk]))
}

/// It has no device tree.
pub fn vendor_boot(ramdisk: &[u8], arguments: &str) -> Result<Vec<u8>> {
    // The two load addresses are the loader's to choose.
    let words = [VERSION, PAGE_SIZE as u32, 0, 0, ramdisk.len().try_into()?].map(u32::to_le_bytes);
    let header = [
        &b"VNDRBOOT"[..],
        words.as_flattened(),
        &field(arguments, 2048)?,
        &[0; 20],
        &2112_u32.to_le_bytes(),
    ];
    Ok(in_pages(&[&header.concat(), ramdisk]))
}

/// A table with one overlay, for the board with ID 0.
pub fn dtbo(overlay: &[u8]) -> Result<Vec<u8>> {
    let size = u32::try_from(overlay.len())?;
    let header = [0xd7b7_ab1e, 64 + size, 32, 32, 1, 32, PAGE_SIZE as u32, 0];
    let entry = [size, 64, 0, 0, 0, 0, 0, 0];
    Ok([
        [header, entry].map(|words| words.map(u32::to_be_bytes)).as_flattened().as_flattened(),
        overlay,
    ]
    .concat())
}

fn field(text: &str, size: usize) -> Result<Vec<u8>> {
    ensure!(text.len() < size, "the arguments have more than {} bytes", size - 1);
    Ok(text.bytes().chain(std::iter::repeat(0)).take(size).collect())
}

fn in_pages(sections: &[&[u8]]) -> Vec<u8> {
    sections.iter().fold(Vec::new(), |mut image, section| {
        image.extend_from_slice(section);
        image.resize(image.len().next_multiple_of(PAGE_SIZE), 0);
        image
    })
}
