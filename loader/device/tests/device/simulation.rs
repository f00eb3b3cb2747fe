//! The loader's three stages on the host, over a copy of a device that lives in memory.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::rc::Rc;

use avb_storage::{Applet, Memory, Store};
use bcc_handover::{Cdi, Handover};
use config_header::Config;
use dtbo_apply::Tree;
use loader_core::avb_ops::{AvbOps, Colour};
use loader_core::bl2::{self, Outcome, Plan, Platform};
use loader_core::board::model::Chip;
use loader_core::board::wire::Remote;
use loader_core::board::{Board, Driver, Fuses, Report, storage};
use loader_core::disk::{Disk, Drive};
use loader_core::early::{self, Handoff};
use loader_core::misc::{BootSlot, BootSlots};
use loader_core::{Cause, Result, fault};
use test_support::{Folder, vector};
use zerocopy::TryFromBytes;

use crate::io_errors::Line;

const PAGE: u64 = 4096;
/// A boot that resets more often than this is taken for endless.
const MAX_RESETS: usize = 20;

/// Says whether an access fails, from what it is about and the number of resets in this boot so
/// far.
pub type Fault<T> = Rc<dyn Fn(&T, usize) -> bool>;

/// One access, in order.
#[derive(Clone, Debug)]
pub enum Event {
    Read(Range<u64>),
    Write(u64, Vec<u8>),
    Flush,
    /// The secure element's new memory.
    Commit(Vec<u8>),
}

/// A device in memory. A clone is another device in the same state.
#[derive(Clone)]
pub struct Device {
    pub disk: Overlay,
    pub memory: RefCell<Vec<u8>>,
    pub fuses: Fuses,
    pub secret: [u8; 32],
    pub buffer_size: usize,
    /// The firmware's device tree.
    pub tree: Vec<u8>,
    /// Says whether each request on the line to the secure element fails.
    pub line_fault: Fault<()>,
}

/// A disk image that is only read, under pages that were written.
#[derive(Clone)]
pub struct Overlay {
    file: Rc<File>,
    pages: BTreeMap<u64, Rc<Vec<u8>>>,
    pub events: Rc<RefCell<Vec<Event>>>,
    pub is_read_only: bool,
    /// The disk says that each write has worked, and keeps none.
    pub drops_writes: bool,
    pub read_fault: Fault<Range<u64>>,
    resets: Cell<usize>,
}

impl Overlay {
    fn page(&self, number: u64) -> Rc<Vec<u8>> {
        self.pages.get(&number).cloned().unwrap_or_else(|| {
            let mut page = vec![0; PAGE as usize];
            self.file.read_exact_at(&mut page, number * PAGE).unwrap();
            page.into()
        })
    }

    /// Each page that the bytes touch, their place in it, and their place among themselves.
    fn pieces(offset: u64, size: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
        let end = offset + size as u64;
        (offset / PAGE..end.div_ceil(PAGE)).map(move |number| {
            let (from, to) = (offset.max(number * PAGE), end.min((number + 1) * PAGE));
            let minus = |base: u64| (from - base) as usize..(to - base) as usize;
            (number, minus(number * PAGE), minus(offset))
        })
    }

    pub fn put(&mut self, offset: u64, bytes: &[u8]) {
        for (number, within, part) in Self::pieces(offset, bytes.len()) {
            let mut page = self.page(number);
            if page[within.clone()] != bytes[part.clone()] {
                Rc::make_mut(&mut page)[within].copy_from_slice(&bytes[part]);
                self.pages.insert(number, page);
            }
        }
    }
}

impl Disk for Overlay {
    fn size(&self) -> u64 {
        self.file.metadata().unwrap().len()
    }

    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result {
        if (self.read_fault)(&(offset..offset + buffer.len() as u64), self.resets.get()) {
            buffer.fill(0xee);
            return Err(fault!(DiskIo, "the disk does not answer"));
        }
        self.events.borrow_mut().push(Event::Read(offset..offset + buffer.len() as u64));
        self.file.read_exact_at(buffer, offset).unwrap();
        for (number, within, part) in Self::pieces(offset, buffer.len()) {
            if let Some(page) = self.pages.get(&number) {
                buffer[part].copy_from_slice(&page[within]);
            }
        }
        Ok(())
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result {
        if self.is_read_only {
            return Err(fault!(DiskIo, "the disk is worn out"));
        }
        self.events.borrow_mut().push(Event::Write(offset, bytes.into()));
        if !self.drops_writes {
            self.put(offset, bytes);
        }
        Ok(())
    }

    fn flush(&mut self) -> Result {
        self.events.borrow_mut().push(Event::Flush);
        Ok(())
    }
}

/// What a boot left, after all of its resets.
pub struct Boot {
    pub log: String,
    pub resets: usize,
    /// Nothing started if this is missing. The log then says why.
    pub started: Option<(Report, Plan)>,
    pub buffer: Vec<u8>,
}

impl Device {
    pub fn load(folder: &Folder) -> Self {
        let file = File::open(folder.0.path().join("d/disk.img")).unwrap().into();
        let fuses = folder.read("d/fuses");
        let (fuses, secret) = Fuses::try_read_from_prefix(&fuses[8..]).unwrap();
        Self {
            disk: Overlay {
                file,
                pages: BTreeMap::new(),
                events: Rc::default(),
                is_read_only: false,
                drops_writes: false,
                read_fault: Rc::new(|_, _| false),
                resets: 0.into(),
            },
            memory: folder.read("d/secure-element").into(),
            fuses,
            secret: secret.try_into().unwrap(),
            buffer_size: 8 << 20,
            tree: vector("trees/qemu-7.2-virt-gicv3-1cpu-2gib.dtb"),
            line_fault: Rc::new(|_, _| false),
        }
    }

    pub fn new(flags: &str) -> Self {
        Self::load(&crate::fixture::device(flags))
    }

    /// Powers the device without a reset, and so without BOOT_PRIV.
    pub fn with<T>(&mut self, work: impl FnOnce(&mut Drive<'_>, &Chip<Keeper<'_>>) -> T) -> T {
        self.with_disk(|disk, chip| work(&mut Drive::open(disk).unwrap(), chip))
    }

    fn with_disk<T>(&mut self, work: impl FnOnce(&mut Overlay, &Chip<Keeper<'_>>) -> T) -> T {
        let memory = Memory::parse(&self.memory.borrow()).unwrap();
        let applet = Applet::new(memory, Keeper(&self.memory, self.disk.events.clone()));
        work(&mut self.disk, &Chip::new(self.fuses, self.secret.into(), applet))
    }

    pub fn flash(&mut self, partition: &str, image: &[u8]) -> &mut Self {
        self.with(|drive, _| {
            drive
                .write(partition, 0, image)
                .and_then(|()| drive.place_footer(partition, image.len() as u64))
        })
        .unwrap();
        self
    }

    pub fn flip(&mut self, partition: &str, offset: u64) -> &mut Self {
        self.with(|drive, _| crate::fixture::flip(drive, partition, offset));
        self
    }

    pub fn edit_slots(&mut self, change: impl FnOnce(&mut BootSlots)) -> &mut Self {
        self.with(|drive, _| BootSlots::edit(drive, change)).unwrap();
        self
    }

    pub fn slots(&mut self) -> BootSlots {
        self.with(|drive, _| BootSlots::read(drive)).unwrap()
    }

    pub fn indexes(&mut self) -> [u64; 8] {
        self.with(|_, chip| std::array::from_fn(|n| storage(chip).unwrap().index(n).unwrap()))
    }

    pub fn boot(&mut self) -> Boot {
        self.boot_with(&|driver| Box::new(driver))
    }

    /// Boots until something starts or the device halts. `wrap` may put another driver in the place
    /// of the reference one.
    pub fn boot_with(&mut self, wrap: &dyn for<'a> Fn(Driver<'a>) -> Box<dyn AvbOps + 'a>) -> Boot {
        let (lines, mut buffer) = (RefCell::new(String::new()), vec![0xaa; self.buffer_size]);
        let log = |line: std::fmt::Arguments<'_>| *lines.borrow_mut() += &format!("{line}\n");
        let tree = self.tree.clone();
        let mut once = |drive: &mut Drive<'_>, board: &dyn Board| {
            let pass = |handoff: Handoff| Handoff::parse(&handoff.to_bytes()).unwrap();
            let Some(next) = early::rom_or_reset(drive, board, &|_| Ok(()), &log)? else {
                return Ok(Outcome::Reset);
            };
            let handoff = pass(next.handoff);
            let handoff = match early::bl1(&handoff, board) {
                Ok(next) => pass(next.handoff),
                Err(error) => {
                    return early::give_up_slot(drive, handoff.slot, error, &log)
                        .map(|()| Outcome::Reset);
                }
            };
            let ops = wrap(Driver::new(board, handoff.key_hash));
            let platform = Platform { ops: &*ops, board, tree: &tree, id: 0, log: &log };
            bl2::boot(&platform, drive, &handoff, &mut buffer)
        };
        let line_fault = self.line_fault.clone();
        let mut ends = (0..=MAX_RESETS).map(|resets| {
            self.disk.resets.set(resets);
            let end = self.with_disk(|disk, chip| {
                let board = Remote(Line::new(chip, || line_fault(&(), resets)));
                let outcome = chip.reset().and_then(|()| once(&mut Drive::open(disk)?, &board));
                (outcome, chip.report())
            });
            (resets, end)
        });
        let last = ends.find(|(_, end)| !matches!(end.0, Ok(Outcome::Reset)));
        let (resets, end) = last.unwrap_or_else(|| panic!("it resets for ever: {}", lines.take()));
        let started = match end {
            (Ok(Outcome::Start(plan)), report) => Some((report.unwrap(), plan)),
            (other, report) => {
                assert_eq!(report, None);
                log(format_args!("ends in {other:?}"));
                if let Err(error) = other {
                    error.of("halted").report(&log);
                }
                None
            }
        };
        Boot { log: lines.into_inner(), resets, started, buffer }
    }
}

pub struct Keeper<'a>(&'a RefCell<Vec<u8>>, Rc<RefCell<Vec<Event>>>);

impl Store for Keeper<'_> {
    fn commit(&mut self, memory: &[u8]) -> bool {
        self.1.borrow_mut().push(Event::Commit(memory.into()));
        self.0.replace(memory.into());
        true
    }
}

impl Boot {
    /// What has started, such as `a green`, `recovery orange`, or `nothing`.
    pub fn summary(&self) -> String {
        let Some((report, _)) = &self.started else { return "nothing".into() };
        let what = if report.is_recovery {
            "recovery".into()
        } else {
            BootSlot::ALL[usize::from(report.slot)].to_string()
        };
        format!("{what} {}", Colour::ALL[usize::from(report.colour)])
    }

    /// Demands the summary, and a text in the log.
    #[track_caller]
    pub fn is(self, summary: &str, text: &str) -> Self {
        assert!(
            self.summary() == summary && self.log.contains(text),
            "{summary}, {text}: {}",
            self.log
        );
        self
    }

    /// Demands that the last refusal in the log has the code of `cause`.
    #[track_caller]
    pub fn because(self, cause: Cause) -> Self {
        let code = self.log.lines().rev().find_map(|line| line.strip_prefix("code: "));
        assert_eq!(code, Some(cause.code()), "{}", self.log);
        self
    }

    pub fn plan(&self) -> &Plan {
        &self.started.as_ref().expect(&self.log).1
    }

    pub fn memory(&self, range: &Range<u64>) -> &[u8] {
        let base = self.buffer.as_ptr() as u64;
        &self.buffer[(range.start - base) as usize..(range.end - base) as usize]
    }

    pub fn tree(&self) -> Tree {
        Tree::parse(self.memory(&self.plan().tree)).unwrap()
    }

    pub fn command_line(&self) -> String {
        dtbo_apply::as_str(self.tree().node("/chosen").unwrap().property("bootargs").unwrap())
            .unwrap()
            .into()
    }

    /// pvmfw's config data. It follows the fixture's pvmfw.bin, which takes two pages.
    pub fn config(&self) -> Config<'_> {
        Config::parse(&self.memory(&self.plan().pvmfw)[8192..]).unwrap()
    }

    pub fn handover(&self) -> Handover<'_> {
        Handover::verify(self.config().handover()).unwrap()
    }

    pub fn seal(&self) -> Cdi {
        *self.handover().cdi_seal()
    }
}
