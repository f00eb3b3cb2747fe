//! Where Linux shows the handover.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use bcc_handover::{MAX_SIZE, Zeroizing};
use memmap2::MmapOptions;

use crate::Error;

/// The guest's device tree, as folders and files.
pub(crate) struct Tree(PathBuf);

impl Tree {
    pub fn under(root: &Path) -> Result<Self, Error> {
        let firmware = root.join("sys/firmware");
        if !firmware.is_dir() {
            return Err(Error::NoTree(firmware));
        }
        Ok(Self(firmware.join("devicetree/base")))
    }

    pub fn chosen(&self, name: &str) -> Option<Vec<u8>> {
        fs::read(self.0.join("chosen").join(name)).ok()
    }

    /// The address and the size of the handover's pages.
    fn handover(&self) -> Option<(u64, u64)> {
        let nodes = fs::read_dir(self.0.join("reserved-memory")).ok()?;
        let is_it = |node: &PathBuf| {
            fs::read(node.join("compatible")).is_ok_and(|it| it == b"google,open-dice\0")
        };
        let node = nodes.flatten().map(|entry| entry.path()).find(is_it)?;
        match fs::read(node.join("reg")).ok()?.as_chunks() {
            (&[address, size], []) => Some((u64::from_be_bytes(address), u64::from_be_bytes(size))),
            _ => None,
        }
    }
}

/// The handover, with the padding behind it.
pub(crate) fn read(root: &Path, tree: &Tree) -> Result<Zeroizing<Vec<u8>>, Error> {
    let (address, size) = tree.handover().ok_or(Error::NoHandover)?;
    let [driver, memory] = ["dev/open-dice0", "dev/mem"].map(|path| root.join(path));
    let (path, offset) = if driver.exists() { (driver, 0) } else { (memory, address) };
    copy(&path, offset, size.min(MAX_SIZE as u64)).map_err(|error| Error::Device(path, error))
}

/// Neither device can be read there, only mapped.
#[allow(unsafe_code)]
fn copy(path: &Path, offset: u64, size: u64) -> io::Result<Zeroizing<Vec<u8>>> {
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    let is_short = metadata.is_file() && metadata.len().saturating_sub(offset) < size;
    if is_short || !offset.is_multiple_of(8) {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    let mut bytes = Zeroizing::new(vec![0; size as usize]);
    let map = MmapOptions::new().offset(offset).len(bytes.len()).map_raw_read_only(&file)?;
    // /dev/mem maps these pages as device memory, where an unaligned access faults.
    for (index, word) in bytes.as_chunks_mut().0.iter_mut().enumerate() {
        // SAFETY: The word is aligned, and lies within a mapping that is still there.
        *word = unsafe { map.as_ptr().cast::<u64>().add(index).read_volatile() }.to_ne_bytes();
    }
    Ok(bytes)
}
