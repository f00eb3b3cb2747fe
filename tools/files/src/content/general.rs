//! Formats that are not particular to this field, as the crate `file-format` knows them.

use file_format::{FileFormat, Kind};

use super::magics::TO_RAW;
use super::{Content, Family};

/// An archive, a package, compressed data or a disk in a container.
pub(super) fn container(head: &[u8]) -> Option<Content> {
    use Family::{Archive, Compressed, DiskContainer};
    use FileFormat as F;
    let (family, name, way_out) = match format(head)? {
        F::Zstandard => (Compressed, "compressed with zstd", "unpack it with `zstd -d`"),
        F::Xz => (Compressed, "compressed with xz", "unpack it with `xz -d`"),
        F::Lz4 => (Compressed, "compressed with lz4", "unpack it with `lz4 -d`"),
        F::Bzip2 => (Compressed, "compressed with bzip2", "unpack it with `bzip2 -d`"),
        F::Lzop => (Compressed, "compressed with lzop", "unpack it with `lzop -d`"),
        F::Lzip => (Compressed, "compressed with lzip", "unpack it with `lzip -d`"),
        F::LempelZivMarkovChainAlgorithm => {
            (Compressed, "compressed with lzma", "unpack it with `xz -d`")
        }
        F::TapeArchive => (Archive, "a tar archive", "unpack it with `tar -xf`"),
        F::Zip => (Archive, "a zip archive", "unpack it with `unzip`"),
        F::SevenZip => (Archive, "a 7z archive", "unpack it with `7z x`"),
        F::RoshalArchive => (Archive, "a RAR archive", "unpack it with `unrar x`"),
        F::UnixArchiver => (Archive, "an ar archive", "unpack it with `ar x`"),
        F::DebianPackage => (Archive, "a Debian package", "unpack it with `dpkg-deb -x`"),
        F::RedHatPackageManager => (Archive, "an RPM package", "unpack it with `rpm2cpio`"),
        F::QemuCopyOnWrite => (DiskContainer, "a qcow2 disk", TO_RAW),
        F::VirtualMachineDisk => (DiskContainer, "a VMDK disk", TO_RAW),
        F::MicrosoftVirtualHardDisk2 => (DiskContainer, "a VHDX disk", TO_RAW),
        F::Iso9660 => return Some(Content::new(Family::FileSystem, "an ISO 9660 file system")),
        _ => return None,
    };
    Some(Content::new(family, name).with_way_out(way_out))
}

/// Any other format that has a mark of its own.
pub(super) fn other(head: &[u8]) -> Option<Content> {
    let format = format(head)?;
    let family = match format.kind() {
        Kind::Archive | Kind::Package => Family::Archive,
        Kind::Compressed => Family::Compressed,
        Kind::Database | Kind::Disk | Kind::Document | Kind::Image => Family::Other,
        _ => return None,
    };
    Some(Content::new(family, format!("a file in the format \"{}\"", format.name())))
}

/// A mark of three bytes or fewer does not count, since the first instruction of a guest or the
/// first block of an encrypted disk has one now and then. bzip2's fourth byte is a digit.
fn format(head: &[u8]) -> Option<FileFormat> {
    let (format, short) = (FileFormat::from_bytes(head), FileFormat::from_bytes(head.get(..3)?));
    let is_bzip2 = format == FileFormat::Bzip2 && head.get(3).is_some_and(u8::is_ascii_digit);
    (format != short || is_bzip2).then_some(format)
}
