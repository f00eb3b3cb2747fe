//! A VM made of files. Its RAM is zeroes but for what the host loaded, and is read on demand.

use std::cell::RefCell;
use std::fmt;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use files::disk::Snapshot;
use files::{INITRD, KERNEL};
use instance_disk::{Block, Disk};
use pvmfw_core::{Cause, DiskVisitor, Machine, PciBus, Reason, Refusal, Step};

use super::host::Host;
use super::tokens::HonestTokens;
use crate::vmm::{VmFlags, obstacles};

const PIECE_SIZE: usize = 1 << 18;

pub struct Model<'a> {
    host: &'a Host,
    /// Each with the addresses that it fills.
    files: Vec<(Range<u64>, File)>,
    disks: RefCell<Vec<(PathBuf, Watched)>>,
    /// What the boot has borrowed: the tree's header, the tree and the kernel. It is never freed.
    lent: RefCell<Vec<(Range<u64>, &'static [u8])>>,
    /// Without these, there is no hypervisor that could assign a device.
    tokens: Option<RefCell<HonestTokens>>,
    pub passed: RefCell<Vec<Step>>,
    failure: RefCell<Option<anyhow::Error>>,
}

/// A disk that remembers whether the boot wrote to it.
struct Watched {
    snapshot: Snapshot,
    is_written: bool,
}

impl<'a> Model<'a> {
    pub fn new(host: &'a Host, flags: &VmFlags, assumes_tokens: bool) -> Result<Self> {
        let mut files = Vec::new();
        let given = [(KERNEL, Some(&flags.kernel)), (INITRD, flags.initrd.as_ref())];
        for ((kind, path), address) in given.into_iter().zip(host.loaded) {
            if let Some((path, address)) = path.zip(address) {
                files.push((address..address.saturating_add(kind.size(path)?), File::open(path)?));
            }
        }
        let disks = flags.disks.iter().map(|path| {
            Ok((path.clone(), Watched { snapshot: Snapshot::open(path)?, is_written: false }))
        });
        Ok(Self {
            host,
            files,
            disks: RefCell::new(disks.collect::<Result<_>>()?),
            lent: RefCell::default(),
            tokens: assumes_tokens.then(RefCell::default),
            passed: RefCell::default(),
            failure: RefCell::default(),
        })
    }

    /// What went wrong on this machine. The boot's refusal is then no verdict of the firmware's.
    pub fn failure(&self) -> Result<()> {
        self.failure.take().map_or(Ok(()), Err)
    }

    fn or_fail<T>(&self, result: Result<T>) -> Result<T, Refusal> {
        result.map_err(|error| {
            self.failure.replace(Some(error));
            Refusal::new(Reason::InternalError, format_args!("the check itself failed"))
        })
    }

    /// The firmware faults on the first page that is missing.
    fn check_present(&self, range: &Range<u64>) -> Result<(), Refusal> {
        if range.end <= self.host.ram.end {
            return Ok(());
        }
        let page = range.start.max(self.host.ram.end) & !(linker::PAGE_SIZE - 1);
        let message = format_args!("the host gave no memory at {page:#x}");
        Err(Refusal::with_cause(Reason::InvalidFdt, Cause::MemoryMissing, message))
    }

    /// Copies whatever is loaded from `start` on into `zeroes`.
    fn load(&self, start: u64, zeroes: &mut [u8]) -> Result<()> {
        // The part of the buffer that `loaded` covers, and its offset in `loaded`.
        let end = start + zeroes.len() as u64;
        let overlap = |loaded: &Range<u64>| {
            let (from, to) = (start.max(loaded.start), end.min(loaded.end));
            (from < to)
                .then(|| ((from - start) as usize..(to - start) as usize, from - loaded.start))
        };
        for (loaded, file) in &self.files {
            if let Some((part, offset)) = overlap(loaded) {
                file.read_exact_at(&mut zeroes[part], offset).context("cannot read the guest")?;
            }
        }
        let Host { tree, tree_address, .. } = self.host;
        if let Some((part, offset)) = overlap(&(*tree_address..tree_address + tree.len() as u64)) {
            zeroes[part.clone()].copy_from_slice(&tree[offset as usize..][..part.len()]);
        }
        Ok(())
    }
}

impl Machine for Model<'_> {
    fn memory(&self, range: Range<u64>) -> Result<&[u8], Refusal> {
        if let Some((_, bytes)) = self.lent.borrow().iter().find(|(other, _)| *other == range) {
            return Ok(bytes);
        }
        self.check_present(&range)?;
        let read = || {
            let size = KERNEL.check_size(range.end - range.start).context("the tree's kernel")?;
            let mut bytes = vec![0; size.try_into()?];
            self.load(range.start, &mut bytes).map(|()| &*bytes.leak())
        };
        let bytes = self.or_fail(read())?;
        self.lent.borrow_mut().push((range, bytes));
        Ok(bytes)
    }

    fn stream(&self, range: Range<u64>, take: &mut dyn FnMut(&[u8])) -> Result<(), Refusal> {
        self.check_present(&range)?;
        let size = INITRD.check_size(range.end - range.start).context("the tree's initrd");
        let (bar, mut piece) = (terminal::progress("hashing", self.or_fail(size)?), Vec::new());
        for start in range.clone().step_by(PIECE_SIZE) {
            piece.clear();
            piece.resize(PIECE_SIZE.min((range.end - start) as usize), 0);
            self.or_fail(self.load(start, &mut piece))?;
            take(&piece);
            bar.inc(piece.len() as u64);
        }
        Ok(())
    }

    fn entropy(&self, bytes: &mut [u8]) -> Result<(), Refusal> {
        self.or_fail(getrandom::fill(bytes).map_err(|_| anyhow!("the system has no entropy")))
    }

    fn granule(&self) -> u64 {
        linker::PAGE_SIZE
    }

    fn warn(&self, message: fmt::Arguments<'_>) {
        // That `check` has no hypervisor is no fault of the guest's.
        if message.to_string().ends_with("cannot assign devices") {
            note!("{message}; to judge it all the same, give --assume-tokens");
        } else {
            warning!(FirmwareWarning, "{message}");
        }
    }

    fn passed(&self, step: Step) {
        self.passed.borrow_mut().push(step);
    }

    fn can_assign_devices(&self) -> bool {
        self.tokens.is_some()
    }

    fn confirms_address(&self, address: u64, physical: u64) -> bool {
        self.tokens.as_ref().is_some_and(|tokens| {
            self.or_fail(tokens.borrow_mut().confirms_address(address, physical)).unwrap_or(false)
        })
    }

    fn confirms_stream(&self, pviommu: u32, stream: u32, physical: (u64, u64)) -> bool {
        let tokens = self.tokens.as_ref();
        tokens.is_some_and(|it| it.borrow_mut().confirms_stream((pviommu, stream), physical))
    }

    fn visit_disks(&self, _: &PciBus, visit: &mut DiskVisitor<'_>) -> Result<(), Refusal> {
        for (path, disk) in self.disks.borrow_mut().iter_mut() {
            let is_found = visit(disk)?;
            if disk.is_written && self.host.is_run && qemu::is_read_only(path) {
                let why = anyhow!(
                    "an instance disk is written at its first boot, and this one is read-only"
                );
                return self.or_fail(Err(why.context(obstacles::describe(path))));
            }
            if is_found {
                break;
            }
        }
        Ok(())
    }
}

impl Disk for Watched {
    fn blocks(&self) -> u64 {
        self.snapshot.blocks()
    }

    fn read(&mut self, index: u64) -> Result<Block, instance_disk::Error> {
        self.snapshot.read(index)
    }

    fn write(&mut self, index: u64, block: &Block) -> Result<(), instance_disk::Error> {
        self.is_written = true;
        self.snapshot.write(index, block)
    }
}
