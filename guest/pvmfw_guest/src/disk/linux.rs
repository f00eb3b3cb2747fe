//! The devices that Linux stacks on the host's disk:
//!
//! ```text
//! NAME              dm-crypt      encrypts and authenticates each sector
//! pvmfw-DISK-tags   dm-integrity  stores a tag with each sector, and journals the two together
//! pvmfw-DISK-raw    dm-linear     a superblock from our memory, then the disk behind its header
//! ```
//!
//! dm-integrity reads its superblock more than once, takes its layout and its flags from it, and
//! formats the disk if it is blank. So that superblock never comes from the host.
//!
//! A read must not show the host what its target held before. Our own reads start from zeroes. For
//! those of other programs, the open disk lies on a [loop device](device_mapper::loop_device), unless
//! the kernel sees to that itself.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};

use device_mapper::Request;
use rustix::fs::{Advice, MemfdFlags, OFlags, fadvise, memfd_create};
use rustix::io::Errno;
use zeroize::Zeroizing;

use super::content::Buffer;
use super::error::cannot;
use super::geometry::{Geometry, HEADER_ROOM, TAG_SIZE, UNIT};
use super::header::{Block, ZEROES};
use super::kernel::{
    Mapper, Number, Use, attach_loop, fit, needs_loop_device, set_block_size, while_busy,
};
use super::keys::DataKey;
use super::name::OWN_PREFIX;
use super::steps::{Journal, Store, View};
use super::{Error, Name};

/// A cipher as dm-crypt names it, and what Linux needs for it.
struct Cipher(&'static str, &'static str);

/// Unlike GCM, this gives no key away if the host makes the random IVs repeat.
const AUTHENTICATED: Cipher = Cipher(
    "capi:authenc(hmac(sha256),xts(aes))-random",
    "the cipher authenc(hmac(sha256),xts(aes)) (CONFIG_CRYPTO_AUTHENC, _HMAC, _SHA256, _XTS and \
     _AES; modules authenc and xts)",
);
const PLAIN: Cipher =
    Cipher("aes-xts-plain64", "the cipher xts(aes) (CONFIG_CRYPTO_XTS and _AES; module xts)");

/// The bytes of tags that Linux reads at once, and that one bad sector therefore makes unreadable. It
/// is no part of the layout.
const TAGS_AT_ONCE: u64 = 4096;

/// The views that a move needs, and the devices below them, from the top down.
const LAYERS: [&str; 4] = ["key0", "key1", "tags", "raw"];
/// The view of the old disk in an import.
const OLD: &str = "old";

/// A disk of the host's that nothing else uses.
pub(super) struct Device {
    /// It is locked, so that two of our commands take turns.
    file: File,
    path: PathBuf,
    size: u64,
    pub number: Number,
    /// The start of its layers' names, and the UUID of the open disk.
    stem: String,
    mapper: Mapper,
}

impl Device {
    pub fn claim(root: &Path, path: &Path) -> Result<Self, Error> {
        let (file, size) = open_disk(path, true)?;
        let (mapper, number) = (Mapper::open(root)?, Number::of(&file)?);
        mapper.require("crypt", "dm-crypt (CONFIG_DM_CRYPT, module dm-crypt)")?;
        mapper.require("integrity", "dm-integrity (CONFIG_DM_INTEGRITY, module dm-integrity)")?;
        file.lock().map_err(cannot("lock it"))?;
        let stem = format!("{OWN_PREFIX}{number}");
        let device = Self { file, path: path.into(), size, number, stem, mapper };
        // A command that was killed has left its layers. Those of an open disk are busy.
        device.mapper.remove(&device.layer(OLD))?;
        remove_layers(&device.mapper, &device.stem)?;
        open_exclusively(path, false)?;
        Ok(device)
    }

    /// Fails if there is a device with this name.
    pub fn require_free(&self, name: &Name) -> Result<(), Error> {
        match self.mapper.uuid(&name.0)? {
            Some(_) => Err(Error::Busy(format!("the name {name}"))),
            None => Ok(()),
        }
    }

    /// Lends `work` a view of a plain dm-crypt disk, and tells it the size.
    pub fn with_plain<T>(
        &self,
        path: &Path,
        key: &[u8; 64],
        work: impl FnOnce(&File, u64) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (file, size) = open_disk(path, false)?;
        let (number, name) = (Number::of(&file)?, self.layer(OLD));
        if number == self.number {
            return Err(cannot("import a disk onto itself")(ErrorKind::InvalidInput));
        }
        open_exclusively(path, false)?;
        let mut table = crypt_table(&name, size, &PLAIN, key, &format!("{number} 0"))?;
        let mapped = self.map_crypt(&name, Use::Private, &PLAIN, &mut table)?;
        let result = open_direct(&mapped, false).and_then(|view| work(&view, size));
        let removed = self.mapper.remove(&name);
        result.and_then(|value| removed.and(Ok(value)))
    }

    /// Makes `/dev/mapper/NAME`.
    pub fn publish(&self, name: &Name, geometry: &Geometry, key: &DataKey) -> Result<(), Error> {
        let cached = needs_loop_device().then(|| self.behind_cache(geometry)).transpose()?;
        let below = cached.as_ref().map_or(Ok(self.number), Number::of)?;
        let result = self.stack(below, geometry, Journal::InUse).and_then(|tags| {
            let path = self.map_view(&name.0, Use::Public(&self.stem), geometry, tags, key)?;
            self.link(name, &path).inspect_err(|_| drop(self.mapper.remove(&name.0)))
        });
        result.inspect_err(|_| drop(remove_layers(&self.mapper, &self.stem)))
    }

    /// A loop device that reads the disk into Linux's cache.
    fn behind_cache(&self, geometry: &Geometry) -> Result<File, Error> {
        let disk = open_exclusively(&self.path, true)?;
        // A format or a move has passed the cache by, so what another program left there is stale.
        fadvise(&disk, 0, None, Advice::DontNeed).map_err(cannot("empty its cache"))?;
        // With larger blocks a write would have to read first, and a bad sector nearby would lose it.
        set_block_size(&disk, geometry.sector_size())?;
        attach_loop(&self.mapper.dev, &disk)
    }

    fn layer(&self, layer: &str) -> String {
        format!("{}-{layer}", self.stem)
    }

    /// Makes the layers between `disk` and the views, and returns the upper one.
    fn stack(&self, disk: Number, geometry: &Geometry, journal: Journal) -> Result<Number, Error> {
        // For a new journal the superblock is blank, and Linux writes it.
        let (expected, mut block) = (geometry.superblock(), ZEROES);
        if journal == Journal::InUse {
            block[..expected.len()].copy_from_slice(&expected);
        }
        let memory = memfd_create("superblock", MemfdFlags::CLOEXEC).map(File::from);
        let memory = memory.map_err(cannot("make a file in memory"))?;
        memory.write_all_at(&block, 0).map_err(cannot("write to memory"))?;
        let superblock = attach_loop(&self.mapper.dev, &memory)?;

        let name = self.layer("raw");
        let first = format_args!("{} 0", Number::of(&superblock)?);
        let mut table = fit(Request::with_target(&name, HEADER_ROOM, "linear", first))?;
        let second = format_args!("{disk} {}", HEADER_ROOM / UNIT);
        fit(table.add_target(geometry.size() - HEADER_ROOM, "linear", second))?;
        let raw = Number::of(&self.map_layer(&name, &mut table)?)?;

        let name = self.layer("tags");
        let parameters = format_args!(
            "{raw} 0 {TAG_SIZE} {} 5 block_size:{} journal_sectors:{} interleave_sectors:{} \
             fix_padding buffer_sectors:{}",
            if journal == Journal::New { 'D' } else { 'J' },
            geometry.sector_size(),
            geometry.journal_size() / UNIT,
            geometry.area_size() / UNIT,
            TAGS_AT_ONCE / UNIT,
        );
        let table = Request::with_target(&name, geometry.capacity(), "integrity", parameters);
        let tags = self.map_layer(&name, &mut fit(table)?)?;

        memory.read_exact_at(&mut block, 0).map_err(cannot("read from memory"))?;
        let lack = "a dm-integrity that lays the disk out as this program does";
        if !block.starts_with(&expected) {
            return Err(Error::Unsupported(lack));
        }
        require_readable(&tags, geometry)?;
        Number::of(&tags)
    }

    fn map_layer(&self, name: &str, table: &mut Request) -> Result<File, Error> {
        table.writable();
        open_direct(&self.mapper.map(name, Use::Private, table)?, false)
    }

    fn map_view(
        &self,
        name: &str,
        usage: Use<'_>,
        geometry: &Geometry,
        tags: Number,
        key: &DataKey,
    ) -> Result<PathBuf, Error> {
        let sector_size = geometry.sector_size();
        let rest = format!("{tags} 0 2 integrity:{TAG_SIZE}:aead sector_size:{sector_size}");
        let mut table = crypt_table(name, geometry.capacity(), &AUTHENTICATED, &**key, &rest)?;
        table.writable();
        self.map_crypt(name, usage, &AUTHENTICATED, &mut table)
    }

    fn map_crypt(
        &self,
        name: &str,
        usage: Use<'_>,
        cipher: &Cipher,
        table: &mut Request,
    ) -> Result<PathBuf, Error> {
        self.mapper.map(name, usage, table).map_err(|error| match error {
            Error::System(_, why) if why.kind() == ErrorKind::NotFound => {
                Error::Unsupported(cipher.1)
            }
            other => other,
        })
    }

    /// Makes the link that udev would make, or that it has just made.
    fn link(&self, name: &Name, device: &Path) -> Result<(), Error> {
        let link = link_path(&self.mapper, name);
        let target = Path::new("..").join(device.file_name().unwrap_or_default());
        let is_right = || fs::read_link(&link).is_ok_and(|it| it == target);
        if !is_right() {
            let _ = fs::remove_file(&link);
        }
        let result = symlink(&target, &link).or_else(|error| is_right().then_some(()).ok_or(error));
        result.map_err(cannot(format!("make {link:?}")))
    }
}

impl Store for Device {
    type View = File;

    fn size(&self) -> u64 {
        self.size
    }

    fn random(&self) -> Result<[u8; 32], Error> {
        let mut bytes = [0; 32];
        getrandom::fill(&mut bytes).map_err(cannot("get random bytes"))?;
        Ok(bytes)
    }

    fn read_header(&self) -> Result<Block, Error> {
        if self.size < HEADER_ROOM {
            return Err(Error::Size(self.size));
        }
        first_block(&self.file)
    }

    fn is_zero(&self, at: u64, size: u64) -> Result<bool, Error> {
        let mut buffer = Buffer::new(size)?;
        self.file
            .read_exact_at(&mut buffer, at)
            .map_err(cannot(format!("read it at byte {at}")))?;
        Ok(buffer.iter().all(|&byte| byte == 0))
    }

    fn write_header(&self, block: &Block) -> Result<(), Error> {
        let mut buffer = Buffer::new(HEADER_ROOM)?;
        buffer.copy_from_slice(block);
        let result = self.file.write_all_at(&buffer, 0).and_then(|()| self.file.sync_data());
        result.map_err(cannot("write its header"))
    }

    fn with_views<T>(
        &self,
        geometry: &Geometry,
        journal: Journal,
        keys: &[&DataKey],
        work: impl FnOnce(&[File]) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let result = self.stack(self.number, geometry, journal).and_then(|tags| {
            let views = keys.iter().zip(LAYERS).map(|(key, layer)| {
                let path = self.map_view(&self.layer(layer), Use::Private, geometry, tags, key)?;
                open_direct(&path, true)
            });
            work(&views.collect::<Result<Vec<_>, _>>()?)
        });
        // dm-integrity writes its journal out and clears it as it is removed.
        let removed = remove_layers(&self.mapper, &self.stem);
        result.and_then(|value| removed.and(Ok(value)))
    }
}

impl View for File {
    fn read(&self, at: u64, buffer: &mut [u8]) -> Result<bool, Error> {
        // Linux may copy what is there into a bounce buffer, and that is the plaintext of the last read.
        buffer.fill(0);
        let is_bad_sector = |it| matches!(it, Errno::ILSEQ | Errno::IO | Errno::NODATA);
        match self.read_exact_at(buffer, at) {
            Ok(()) => Ok(true),
            Err(error) if Errno::from_io_error(&error).is_some_and(is_bad_sector) => Ok(false),
            Err(error) => Err(cannot(format!("read the data at byte {at}"))(error)),
        }
    }

    fn write(&self, at: u64, bytes: &[u8]) -> Result<(), Error> {
        self.write_all_at(bytes, at).map_err(cannot(format_args!("write the data at byte {at}")))
    }

    fn flush(&self) -> Result<(), Error> {
        self.sync_data().map_err(cannot("flush the data"))
    }
}

pub(super) fn close(root: &Path, name: &Name) -> Result<(), Error> {
    let mapper = Mapper::open(root)?;
    let stem = mapper.uuid(&name.0)?.filter(|uuid| uuid.starts_with(OWN_PREFIX));
    let stem = stem.ok_or(Error::NotOpen)?;
    // Linux would drop the error of a write that it makes only as the device is removed.
    let link = link_path(&mapper, name);
    let flushed = File::open(&link).map_or(Ok(()), |device| View::flush(&device));
    mapper.remove(&name.0)?;
    // udev may have been first.
    let _ = fs::remove_file(link);
    remove_layers(&mapper, &stem).and(flushed)
}

fn link_path(mapper: &Mapper, name: &Name) -> PathBuf {
    mapper.dev.join("mapper").join(&name.0)
}

fn remove_layers(mapper: &Mapper, stem: &str) -> Result<(), Error> {
    LAYERS.iter().try_for_each(|layer| mapper.remove(&format!("{stem}-{layer}")))
}

/// `rest` is the device below, the offset into it, and the options.
fn crypt_table(
    name: &str,
    size: u64,
    cipher: &Cipher,
    key: &[u8],
    rest: &str,
) -> Result<Request, Error> {
    let mut digits = Zeroizing::new(vec![0; 2 * key.len()]);
    hex::encode_to_slice(key, &mut digits).expect("there are two digits for each byte");
    let parameters = format_args!("{} {} 0 {rest}", cipher.0, digits.escape_ascii());
    fit(Request::with_target(name, size, "crypt", parameters))
}

/// dm-integrity starts even if it finds its journal damaged, but then fails every read.
fn require_readable(device: &File, geometry: &Geometry) -> Result<(), Error> {
    let mut sector = Buffer::new(geometry.sector_size())?;
    let ends = [0, geometry.capacity() - geometry.sector_size()];
    let is_readable = ends.into_iter().any(|at| device.read_exact_at(&mut sector, at).is_ok());
    is_readable.then_some(()).ok_or(Error::Unreadable)
}

/// The first block of the disk at `path`.
pub(super) fn header_at(path: &Path) -> Result<Block, Error> {
    first_block(&open_direct(path, false)?)
}

/// The first block of a device that is open for direct I/O.
pub(super) fn first_block(device: &File) -> Result<Block, Error> {
    let (mut buffer, mut block) = (Buffer::new(HEADER_ROOM)?, ZEROES);
    device.read_exact_at(&mut buffer, 0).map_err(cannot("read the first block"))?;
    block.copy_from_slice(&buffer);
    Ok(block)
}

/// Fails if the device is mounted, or lies under another. Nothing else can take it while it is open.
fn open_exclusively(path: &Path, is_writable: bool) -> Result<File, Error> {
    let exclusive = OFlags::EXCL.bits() as i32;
    let open = || File::options().read(true).write(is_writable).custom_flags(exclusive).open(path);
    // The loop device of a disk that was just closed lets go of it only when udev has done the same.
    while_busy(open).map_err(|error| match error.kind() {
        ErrorKind::ResourceBusy => Error::Busy(format!("{path:?}")),
        _ => cannot(format!("open {path:?}"))(error),
    })
}

/// Opens a block device of the caller's choice, and finds its size.
fn open_disk(path: &Path, is_writable: bool) -> Result<(File, u64), Error> {
    let failure = || cannot(format!("open {path:?}"));
    if !fs::metadata(path).map_err(failure())?.file_type().is_block_device() {
        return Err(failure()(io::Error::other("it is not a block device")));
    }
    let mut file = open_direct(path, is_writable)?;
    let size = file.seek(SeekFrom::End(0)).map_err(failure())?;
    Ok((file, size))
}

/// With direct I/O no data stays in Linux's cache, and a failure is that of the sectors asked for.
fn open_direct(path: &Path, is_writable: bool) -> Result<File, Error> {
    let direct = OFlags::DIRECT.bits() as i32;
    let file = File::options().read(true).write(is_writable).custom_flags(direct).open(path);
    file.map_err(cannot(format!("open {path:?}")))
}
