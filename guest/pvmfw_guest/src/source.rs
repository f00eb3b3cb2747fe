//! Where Linux shows the handover, and how it is read and erased there.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use bcc_handover::{MAX_SIZE, Zeroizing};
use memmap2::MmapOptions;

use crate::Error;

/// The guest's device tree, as sysfs shows it in folders and files.
pub(crate) struct SysfsTree(PathBuf);

impl SysfsTree {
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
        let is_dice_node = |node: &PathBuf| {
            fs::read(node.join("compatible")).is_ok_and(|it| it == b"google,open-dice\0")
        };
        let node = nodes.flatten().map(|entry| entry.path()).find(is_dice_node)?;
        match fs::read(node.join("reg")).ok()?.as_chunks() {
            (&[address, size], []) => Some((u64::from_be_bytes(address), u64::from_be_bytes(size))),
            _ => None,
        }
    }
}

/// The device through which the handover's pages are reached.
pub(crate) struct Source {
    path: PathBuf,
    is_driver: bool,
    offset: u64,
    size: u64,
}

impl Source {
    /// The open-dice driver if there is one, and else `/dev/mem`.
    pub fn find(root: &Path, tree: &SysfsTree) -> Result<Self, Error> {
        let (address, size) = tree.handover().ok_or(Error::NoHandover)?;
        let [driver, memory] = ["dev/open-dice0", "dev/mem"].map(|path| root.join(path));
        let is_driver = driver.exists();
        let (path, offset) = if is_driver { (driver, 0) } else { (memory, address) };
        // The firmware writes no handover that is larger than `MAX_SIZE`.
        Ok(Self { path, is_driver, offset, size: size.min(MAX_SIZE as u64) })
    }

    /// The handover, with the padding behind it.
    pub fn read(&self) -> Result<Zeroizing<Vec<u8>>, Error> {
        self.copy().map_err(|error| Error::Device(self.path.clone(), error))
    }

    /// Clears the pages, and reads them again to be sure of it.
    pub fn wipe(&self) -> Result<(), Error> {
        let wipe = || {
            self.clear()?;
            let is_clear = self.copy()?.iter().all(|&byte| byte == 0);
            is_clear.then_some(()).ok_or(io::Error::other("it is still there"))
        };
        wipe().map_err(|error| Error::Wipe(self.path.clone(), error))
    }

    /// Copies the pages out of a mapping, since neither device gives them to `read`. `/dev/mem`
    /// maps these pages as device memory, where an unaligned access faults, so this goes word by
    /// word.
    #[allow(unsafe_code)]
    fn copy(&self) -> io::Result<Zeroizing<Vec<u8>>> {
        let file = File::open(&self.path)?;
        let map = self.pages(&file)?.map_raw_read_only(&file)?;
        let mut bytes = Zeroizing::new(vec![0; map.len()]);
        for (index, word) in bytes.as_chunks_mut().0.iter_mut().enumerate() {
            // SAFETY: The word is aligned, and lies within a mapping that is still there.
            *word = unsafe { map.as_ptr().cast::<u64>().add(index).read_volatile() }.to_ne_bytes();
        }
        Ok(bytes)
    }

    #[allow(unsafe_code)]
    fn clear(&self) -> io::Result<()> {
        let mut file = File::options().read(true).write(true).open(&self.path)?;
        let pages = self.pages(&file)?;
        // The driver allows no writable mapping. It takes any write as the order to wipe.
        if self.is_driver {
            return file.write_all(&vec![0; self.size as usize]);
        }
        let map = pages.map_raw(&file)?;
        for index in 0..map.len() / size_of::<u64>() {
            // SAFETY: The word is aligned, and lies within a writable mapping that is still there.
            unsafe { map.as_mut_ptr().cast::<u64>().add(index).write_volatile(0) };
        }
        Ok(())
    }

    /// The options that map the pages from `file`. A plain file that is too short is refused, since
    /// an access behind its end would raise SIGBUS.
    fn pages(&self, file: &File) -> io::Result<MmapOptions> {
        let metadata = file.metadata()?;
        let is_short = metadata.is_file() && metadata.len().saturating_sub(self.offset) < self.size;
        if is_short || !self.offset.is_multiple_of(8) {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(MmapOptions::new().offset(self.offset).len(self.size as usize).clone())
    }
}
