//! What the caches and the TLB may hold, at worst.
//!
//! The model keeps no data. QEMU's RAM has the bytes that the firmware wrote last, and the model
//! knows each line for which memory or a cache may have others. Where there is no such line, every
//! observer sees what is in QEMU's RAM, with its caches on or off.

use std::collections::BTreeMap;
use std::ops::Range;

/// The size of a line, as QEMU's CPUs report it in `CTR_EL0`.
const LINE: u64 = 64;

/// Bits of `SCTLR_EL1`.
const MMU: u64 = 1 << 0;
const DATA_CACHE: u64 = 1 << 2;
const CODE_CACHE: u64 = 1 << 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Objection {
    #[error("a store goes past a dirty line, which may land on top of it")]
    StorePastDirtyLine,
    #[error("a load goes past a dirty line")]
    LoadPastDirtyLine,
    #[error("the data cache may hold older bytes than memory")]
    StaleLine,
    #[error("memory may hold older bytes than the data cache")]
    DirtyLine,
    #[error("the instruction cache may hold old code")]
    StaleCode,
    #[error("the TLB may hold old translations")]
    StaleTranslations,
    #[error("the guest starts with the MMU or the data cache on")]
    LeftOn,
    #[error("the model does not know this maintenance instruction")]
    Unknown,
}

/// Whether a cache holds something that maintenance must remove.
#[derive(Clone, Copy, Default, PartialEq)]
enum Held {
    #[default]
    No,
    Yes,
    /// The maintenance has begun, and no barrier has waited for it yet.
    Leaving,
}

impl Held {
    fn begin_removal(&mut self) {
        if *self == Self::Yes {
            *self = Self::Leaving;
        }
    }

    fn finish_removal(&mut self) {
        if *self == Self::Leaving {
            *self = Self::No;
        }
    }

    fn remains(self) -> bool {
        self != Self::No
    }
}

#[derive(Default)]
struct Line {
    /// The data cache has newer bytes than memory. It may write them back at any time, or never.
    dirty: Held,
    /// The data cache has older bytes than memory. Even with the VM's caches off, a cacheable
    /// mapping of the hypervisor's may have loaded them just before a store.
    stale: Held,
    /// The instruction cache has older bytes.
    code: Held,
    /// A store past the cache has not reached memory yet. Maintenance may overtake it.
    is_in_flight: bool,
}

pub struct Model {
    control: u64,
    lines: BTreeMap<u64, Line>,
    /// What the instruction cache held before the firmware was loaded.
    earlier_code: Held,
    /// What the TLB held at the entry, or at the last switch of the MMU.
    translations: Held,
    /// Each objection, with the first address that it is about.
    objections: BTreeMap<Objection, Option<u64>>,
}

impl Model {
    /// The state at the firmware's entry, where the loader has left `dirty` in the data cache.
    pub fn new(dirty: Range<u64>) -> Self {
        let line = |address| (address, Line { dirty: Held::Yes, ..Line::default() });
        Self {
            control: 0,
            lines: lines(dirty).map(line).collect(),
            earlier_code: Held::Yes,
            translations: Held::Yes,
            objections: BTreeMap::new(),
        }
    }

    pub fn load(&mut self, range: Range<u64>) {
        if !self.is_on(MMU | DATA_CACHE) {
            self.object_if_dirty(Objection::LoadPastDirtyLine, range);
        }
    }

    pub fn store(&mut self, range: Range<u64>) {
        let is_cached = self.is_on(MMU | DATA_CACHE);
        if !is_cached {
            self.object_if_dirty(Objection::StorePastDirtyLine, range.clone());
        }
        for address in lines(range) {
            let line = self.lines.entry(address).or_default();
            line.code = Held::Yes;
            if is_cached {
                line.dirty = Held::Yes;
            } else {
                (line.stale, line.is_in_flight) = (Held::Yes, true);
            }
        }
    }

    /// Cleans and invalidates one line of the data cache.
    pub fn flush_line(&mut self, address: u64) {
        if let Some(line) = self.lines.get_mut(&(address & !(LINE - 1))) {
            line.dirty.begin_removal();
            if !line.is_in_flight {
                line.stale.begin_removal();
            }
        }
    }

    /// Invalidates the instruction cache. It may load old bytes again while memory still has them.
    pub fn drop_code(&mut self) {
        self.earlier_code.begin_removal();
        for line in self.lines.values_mut() {
            if !line.dirty.remains() && !line.is_in_flight {
                line.code.begin_removal();
            }
        }
    }

    /// Invalidates the TLB. While the MMU is on, it may fill again at once.
    pub fn drop_translations(&mut self) {
        if !self.is_on(MMU) {
            self.translations.begin_removal();
        }
    }

    /// Waits for the maintenance that concerns this CPU alone.
    pub fn local_barrier(&mut self) {
        self.earlier_code.finish_removal();
        self.translations.finish_removal();
        self.lines.values_mut().for_each(|line| line.code.finish_removal());
    }

    /// Waits for all maintenance and all stores.
    pub fn full_barrier(&mut self) {
        self.local_barrier();
        for line in self.lines.values_mut() {
            line.dirty.finish_removal();
            line.stale.finish_removal();
            line.is_in_flight = false;
        }
    }

    /// Writes `SCTLR_EL1`. Whatever that turns on must hold nothing old.
    pub fn set_control(&mut self, control: u64) {
        let turns_on = |bits| control & bits == bits && !self.is_on(bits);
        let [mmu, data_cache, code_cache] = [MMU, MMU | DATA_CACHE, CODE_CACHE].map(turns_on);
        if mmu {
            self.object_if(Objection::StaleTranslations, self.translations.remains());
            self.translations = Held::Yes;
        }
        if data_cache {
            self.object_to_any(Objection::StaleLine, |line| line.stale);
        }
        self.object_if(Objection::StaleCode, code_cache && self.earlier_code.remains());
        self.control = control;
    }

    /// The firmware resets the VM. Memory and the data cache must agree.
    pub fn reset(&mut self) {
        self.object_to_any(Objection::DirtyLine, |line| line.dirty);
        self.object_to_any(Objection::StaleLine, |line| line.stale);
    }

    /// The firmware starts the guest, which may also run any byte and turn the MMU on.
    pub fn jump(&mut self) {
        self.reset();
        self.object_to_any(Objection::StaleCode, |line| line.code);
        self.object_if(Objection::StaleCode, self.earlier_code.remains());
        self.object_if(Objection::StaleTranslations, self.translations.remains());
        self.object_if(Objection::LeftOn, self.control & (MMU | DATA_CACHE) != 0);
    }

    /// The objections so far, one to a line.
    pub fn report(&self) -> String {
        let line = |(objection, address): (_, &Option<u64>)| match address {
            Some(address) => format!("{objection}, first at {address:#x}\n"),
            None => format!("{objection}\n"),
        };
        self.objections.iter().map(line).collect()
    }

    pub fn object(&mut self, objection: Objection, address: Option<u64>) {
        self.objections.entry(objection).or_insert(address);
    }

    fn object_if(&mut self, objection: Objection, condition: bool) {
        if condition {
            self.object(objection, None);
        }
    }

    fn object_to_any(&mut self, objection: Objection, held: fn(&Line) -> Held) {
        if let Some((&address, _)) = self.lines.iter().find(|(_, line)| held(line).remains()) {
            self.object(objection, Some(address));
        }
    }

    fn object_if_dirty(&mut self, objection: Objection, range: Range<u64>) {
        let is_dirty = |at: &u64| self.lines.get(at).is_some_and(|line| line.dirty.remains());
        if let Some(address) = lines(range).find(is_dirty) {
            self.object(objection, Some(address));
        }
    }

    fn is_on(&self, bits: u64) -> bool {
        self.control & bits == bits
    }
}

/// The address of each line that `range` touches.
fn lines(range: Range<u64>) -> impl Iterator<Item = u64> {
    (range.start & !(LINE - 1)..range.end).step_by(LINE as usize)
}

#[cfg(test)]
mod tests {
    use super::Objection::*;
    use super::*;

    /// The objections to `steps`, up to a jump. The line at 0 starts dirty, and each access
    /// straddles it and the next.
    fn objections(steps: &str) -> Vec<Objection> {
        let mut model = Model::new(0..LINE);
        for step in steps.split(' ') {
            match step {
                "load" => model.load(60..68),
                "store" => model.store(60..68),
                "dc" => [0, LINE].into_iter().for_each(|at| model.flush_line(at)),
                "dc-first" => model.flush_line(LINE - 1),
                "ic" => model.drop_code(),
                "tlbi" => model.drop_translations(),
                "nsh" => model.local_barrier(),
                "sy" => model.full_barrier(),
                "on" => model.set_control(MMU | DATA_CACHE | CODE_CACHE),
                "off" => model.set_control(0),
                _ => panic!("{step}"),
            }
        }
        model.jump();
        model.objections.into_keys().collect()
    }

    #[test]
    fn maintenance_counts_only_in_the_right_order_and_on_every_line() {
        for (steps, expected) in [
            ("dc sy store sy dc sy ic tlbi nsh on load store off dc sy ic tlbi nsh", &[][..]),
            ("dc store sy dc sy ic tlbi nsh", &[StorePastDirtyLine]),
            ("load dc sy ic tlbi nsh", &[LoadPastDirtyLine]),
            ("dc sy store dc sy ic tlbi nsh", &[StaleLine]),
            ("dc sy store sy ic tlbi nsh on off dc sy ic tlbi nsh", &[StaleLine]),
            ("dc ic tlbi nsh", &[DirtyLine]),
            ("ic tlbi nsh on store off dc-first sy ic tlbi nsh", &[DirtyLine, StaleCode]),
            ("ic tlbi nsh on dc store sy off ic tlbi nsh", &[DirtyLine, StaleCode]),
            ("ic tlbi nsh on store off ic dc tlbi sy", &[StaleCode]),
            ("tlbi nsh ic on off dc tlbi sy", &[StaleCode]),
            ("dc ic sy on off tlbi nsh", &[StaleTranslations]),
            ("dc ic tlbi sy on tlbi off sy", &[StaleTranslations]),
            ("dc ic tlbi sy on", &[StaleTranslations, LeftOn]),
        ] {
            assert_eq!(objections(steps), expected, "{steps}");
        }
    }
}
