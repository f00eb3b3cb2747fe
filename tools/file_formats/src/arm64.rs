//! What the header of an arm64 Image says, as Linux's `Documentation/arch/arm64/booting.rst` has it.

use files::content::pe_header;
use files::word_at;
use pvmfw_core::arm64_image_size;

/// The signed property that gives the firmware a guest's page size, in KiB.
pub const PAGE_SIZE_PROPERTY: &str = "com.android.virt.page_size";
/// The page size in KiB of a guest without that property.
pub const DEFAULT_PAGE_KIB: u64 = 4;

const FLAGS: usize = 24;

/// A kernel that starts with the header.
#[derive(Clone, Copy)]
pub struct Header<'a>(&'a [u8]);

impl<'a> Header<'a> {
    pub fn of(kernel: &'a [u8]) -> Option<Self> {
        arm64_image_size(kernel).map(|_| Self(kernel))
    }

    /// The size of the kernel's pages in KiB, if it says.
    pub fn page_kib(self) -> Option<u64> {
        [None, Some(4), Some(16), Some(64)][usize::from(self.0[FLAGS] >> 1 & 3)]
    }

    /// How many bytes the file must have at least. The header's own size field cannot say, since it
    /// counts memory that is not in the file. With an EFI stub the figure is exact.
    pub fn least_file_size(self) -> u64 {
        self.end_of_sections().max(self.end_of_entry()).unwrap_or(0)
    }

    /// Where the last section of the EFI program ends.
    fn end_of_sections(self) -> Option<u64> {
        const COFF_HEADER_END: usize = 24;
        const SECTION_SIZE: usize = 40;
        let start = pe_header(self.0)?;
        // NumberOfSections and SizeOfOptionalHeader
        let (count, optional) = (word_at(self.0, start + 6)?, word_at(self.0, start + 20)?);
        let table = start + COFF_HEADER_END + (optional & 0xffff);
        let ends = (0..count & 0xffff).map_while(|index| {
            // SizeOfRawData and PointerToRawData
            let field = |offset| word_at(self.0, table + index * SECTION_SIZE + offset);
            Some(field(16)? as u64 + field(20)? as u64)
        });
        ends.max()
    }

    /// Where the instruction ends to which one of the header's two instructions branches forward.
    fn end_of_entry(self) -> Option<u64> {
        const FORWARD_BRANCH: usize = 0b000_1010;
        [0, 4].into_iter().find_map(|at| {
            let word = word_at(self.0, at).filter(|word| word >> 25 == FORWARD_BRANCH)?;
            Some((at + 4 * (word & 0x1ff_ffff) + 4) as u64)
        })
    }
}
