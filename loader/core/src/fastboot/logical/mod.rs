//! Logical partitions, which fastbootd creates and resizes within the physical partition `super`.

mod layout;

use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

use zerocopy::FromZeros;

use self::layout::{Extent, LINEAR, Metadata, Partition, SECTOR};
use crate::Result;
use crate::disk::{Drive, Source};
use crate::misc::BootSlot;

pub(super) const SUPER: &str = "super";

/// The partition that a command writes, physical or logical, as runs of bytes within a physical
/// one.
pub(super) struct FlashTarget {
    physical: String,
    runs: Vec<Range<u64>>,
    is_logical: bool,
}

impl FlashTarget {
    pub fn find(drive: &mut Drive<'_>, name: &str) -> Result<Self> {
        if let Ok(size) = drive.size(name) {
            return Ok(Self {
                physical: name.into(),
                runs: core::iter::once(0..size).collect(),
                is_logical: false,
            });
        }
        let found = Super::read(drive)
            .ok()
            .and_then(|all| all.partitions.into_iter().find(|it| it.name == name));
        let runs = found.ok_or_else(|| fault!(NoPartition, "there is no partition {name:?}"))?.runs;
        Ok(Self { physical: SUPER.into(), runs, is_logical: true })
    }

    pub fn is_logical(&self) -> bool {
        self.is_logical
    }

    pub fn size(&self) -> u64 {
        total(&self.runs)
    }

    pub fn read(&self, drive: &mut Drive<'_>, offset: u64, buffer: &mut [u8]) -> Result {
        self.pieces(offset, buffer.len())
            .try_for_each(|(at, part)| drive.read(&self.physical, at, &mut buffer[part]))
    }

    pub fn write(&self, drive: &mut Drive<'_>, offset: u64, bytes: &[u8]) -> Result {
        self.pieces(offset, bytes.len())
            .try_for_each(|(at, part)| drive.write(&self.physical, at, &bytes[part]))
    }

    /// Splits `size` bytes at `offset` by the runs that hold them. Each piece is its offset in the
    /// physical partition, and its place among those bytes.
    fn pieces(&self, offset: u64, size: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
        let mut end = 0;
        self.runs.iter().filter_map(move |run| {
            let start = end;
            end += run.end - run.start;
            let (from, to) = (offset.max(start), end.min(offset + size as u64));
            (from < to).then(|| {
                (run.start + from - start, (from - offset) as usize..(to - offset) as usize)
            })
        })
    }
}

/// The bytes of the `super` that a `super_empty.img` is for, unless `image` is something else.
pub fn super_size(image: &[u8]) -> Option<u64> {
    Metadata::from_image(image).map(|metadata| metadata.device_size())
}

fn total(runs: &[Range<u64>]) -> u64 {
    runs.iter().map(|run| run.end - run.start).sum()
}

struct Logical {
    name: String,
    stored: Partition,
    runs: Vec<Range<u64>>,
}

/// The checked table of logical partitions. No run is empty, none overlaps another, and all lie in
/// the usable part of `super`.
pub(super) struct Super {
    metadata: Metadata,
    partitions: Vec<Logical>,
    usable: Range<u64>,
    /// The physical partitions' names, which a logical one may not have.
    taken: Vec<String>,
}

impl Super {
    pub fn read(drive: &mut Drive<'_>) -> Result<Self> {
        Self::check(Metadata::read(drive), drive).map_err(|error| error.of(SUPER))
    }

    /// The table in a `super_empty.img`, which must fit the `super` of `drive`.
    pub fn from_image(image: &[u8], drive: &Drive<'_>) -> Result<Self> {
        let metadata = Metadata::from_image(image).ok_or_else(|| {
            fault!(BadSuper, "it is no super_empty.img, or is damaged, or spans several devices")
        });
        Self::check(metadata, drive).map_err(|error| error.of("the download"))
    }

    /// Takes over each partition of the `old` table that has content and is not of the slot
    /// `replaced`. Under virtual A/B, `super` has room for one slot only, so both are replaced.
    pub fn import(&mut self, old: Self, replaced: BootSlot) -> Result {
        let is_replaced = |slot| slot == replaced || self.metadata.is_virtual_ab();
        let is_kept = |it: &Logical| {
            !it.runs.is_empty() && !BootSlot::split(&it.name).1.is_some_and(is_replaced)
        };
        let kept: Vec<_> = old.partitions.into_iter().filter(is_kept).collect();
        // Any runs that the new table has might overlap those that are kept.
        if !kept.is_empty() {
            self.partitions.iter_mut().for_each(|it| it.runs.clear());
        }
        for mut partition in kept {
            let fits =
                |run: &Range<u64>| self.usable.start <= run.start && run.end <= self.usable.end;
            demand!(
                partition.runs.iter().all(fits),
                BadSuper,
                "{} does not fit the new table; erase {SUPER} first, or flash with -w",
                partition.name
            );
            match self.find(&partition.name) {
                Ok(index) => self.partitions[index].runs = partition.runs,
                Err(_) => {
                    let group = old.metadata.groups[partition.stored.group.get() as usize];
                    partition.stored.group = self.metadata.ensure_group(group).into();
                    self.partitions.push(partition);
                }
            }
        }
        Ok(())
    }

    fn check(metadata: Result<Metadata>, drive: &Drive<'_>) -> Result<Self> {
        let metadata = metadata?;
        let usable = metadata.usable(drive.size(SUPER)?)?;
        let (mut partitions, mut all) = (Vec::new(), Vec::new());
        for &stored in &metadata.partitions {
            let extents = metadata.extents.get(stored.first_extent.get() as usize..);
            let extents = extents.and_then(|rest| rest.get(..stored.extents.get() as usize));
            let run = |it: &Extent| {
                let start = it
                    .start
                    .get()
                    .checked_mul(SECTOR)
                    .filter(|_| it.kind == LINEAR && it.device == 0)?;
                let end = start.checked_add(it.sectors.get().checked_mul(SECTOR)?)?;
                (usable.start <= start && end <= usable.end).then_some(start..end)
            };
            let runs: Option<Vec<_>> =
                extents.and_then(|extents| extents.iter().map(run).collect());
            let mut runs =
                runs.ok_or_else(|| fault!(BadSuper, "an extent is not a range within it"))?;
            demand!(
                (stored.group.get() as usize) < metadata.groups.len(),
                BadSuper,
                "a partition has no group"
            );
            all.extend(runs.iter().cloned());
            demand!(
                all.len() <= metadata.extents.len(),
                BadSuper,
                "two partitions share an extent"
            );
            runs.retain(|run| !run.is_empty());
            let name = stored.name.split(|&byte| byte == 0).next().unwrap_or_default();
            partitions.push(Logical { name: String::from_utf8_lossy(name).into(), stored, runs });
        }
        // An empty extent has no place in an order of ranges.
        all.retain(|run| !run.is_empty());
        all.sort_by_key(|run| run.start);
        demand!(
            all.windows(2).all(|pair| pair[0].end <= pair[1].start),
            BadSuper,
            "two extents overlap"
        );
        let taken = drive.partitions().iter().map(|it| it.name.clone()).collect();
        Ok(Self { metadata, partitions, usable, taken })
    }

    pub fn sizes(&self) -> Vec<(String, u64)> {
        self.partitions.iter().map(|it| (it.name.clone(), total(&it.runs))).collect()
    }

    pub fn create(&mut self, name: &str, size: u64) -> Result {
        let mut stored = Partition::new_zeroed();
        let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        demand!(
            is_plain && (1..stored.name.len()).contains(&name.len()),
            BadCommand,
            "a name has 1 to 35 letters, digits and underscores"
        );
        demand!(
            self.find(name).is_err() && !self.taken.iter().any(|it| it == name),
            BadCommand,
            "{name} exists already"
        );
        stored.name[..name.len()].copy_from_slice(name.as_bytes());
        self.partitions.push(Logical { name: name.into(), stored, runs: Vec::new() });
        self.resize(name, size)
    }

    pub fn delete(&mut self, name: &str) -> Result {
        self.find(name).map(|index| drop(self.partitions.remove(index)))
    }

    /// Shrinks a partition at its end, or grows it into free space. What stays of it keeps its
    /// content.
    pub fn resize(&mut self, name: &str, size: u64) -> Result {
        let (index, no_room) =
            (self.find(name)?, || fault!(NoSpace, "{SUPER} has no room for {size} bytes"));
        let mut wanted =
            size.checked_next_multiple_of(self.metadata.block_size()).ok_or_else(no_room)?;
        let mut used: Vec<_> = self.partitions.iter().flat_map(|it| it.runs.clone()).collect();
        used.push(self.usable.end..self.usable.end);
        used.sort_by_key(|run| run.start);
        let mut next = self.usable.start;
        let free = used.iter().map(|run| {
            core::mem::replace(&mut next, run.end).next_multiple_of(self.metadata.alignment())
                ..run.start
        });

        let mut runs = Vec::new();
        for run in self.partitions[index].runs.iter().cloned().chain(free) {
            let length = run.end.saturating_sub(run.start).min(wanted);
            runs.extend((length > 0).then(|| run.start..run.start + length));
            wanted -= length;
        }
        if wanted > 0 {
            return Err(no_room());
        }
        self.partitions[index].runs = runs;

        let group = self.partitions[index].stored.group;
        let members = self.partitions.iter().filter(|it| it.stored.group == group);
        let limit = self.metadata.groups.get(group.get() as usize).map(|it| it.max_size.get());
        let sum: u64 = members.map(|it| total(&it.runs)).sum();
        demand!(
            limit.is_some_and(|limit| limit == 0 || sum <= limit),
            NoSpace,
            "its group has no room for {size} bytes"
        );
        Ok(())
    }

    fn find(&self, name: &str) -> Result<usize> {
        self.partitions
            .iter()
            .position(|it| it.name == name)
            .ok_or_else(|| fault!(NoPartition, "there is no logical partition {name:?}"))
    }

    pub fn write(self, drive: &mut Drive<'_>) -> Result {
        let Self { mut metadata, partitions, .. } = self;
        (metadata.partitions, metadata.extents) = (Vec::new(), Vec::new());
        for Logical { stored, runs, .. } in partitions {
            let [first_extent, extents] =
                [metadata.extents.len(), runs.len()].map(|it| (it as u32).into());
            metadata.partitions.push(Partition { first_extent, extents, ..stored });
            metadata.extents.extend(runs.iter().map(|run| Extent {
                sectors: ((run.end - run.start) / SECTOR).into(),
                start: (run.start / SECTOR).into(),
                ..Extent::new_zeroed()
            }));
        }
        metadata.write(drive)
    }
}
