//! The fuzz targets. `scripts/fuzz` runs them, and docs/fuzzing.md says what each covers.

#![forbid(unsafe_code)]

mod firmware;
mod gpt;
mod host;
mod input;
mod loader;
mod packing;
mod scratch;
mod signing;

use std::ops::Range;

/// One fuzz target: a function that feeds its input to some parsers, and valid inputs to start
/// from.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    /// What `scripts/fuzz` calls it.
    pub name: &'static str,
    /// Panics on a fault. Otherwise it says whether the input passed every check.
    pub run: fn(&[u8]) -> bool,
    seeds: fn() -> Vec<Vec<u8>>,
}

impl Target {
    /// The target with this name.
    pub fn named(name: &str) -> Option<&'static Self> {
        TARGETS.iter().find(|target| target.name == name)
    }

    /// Inputs to start from. It panics if one is refused, and so does not reach the deep code.
    pub fn seeds(&self) -> Vec<Vec<u8>> {
        let seeds: Vec<Vec<u8>> = (self.seeds)();
        let refused: Vec<usize> = (0..seeds.len()).filter(|&n| !(self.run)(&seeds[n])).collect();
        assert!(refused.is_empty(), "{} refuses its seeds {refused:?}", self.name);
        seeds
    }
}

fn assert_apart(mut all: Vec<Range<u64>>) {
    all.sort_by_key(|range| range.start);
    assert!(all.windows(2).all(|pair| pair[0].end <= pair[1].start), "{all:x?}");
}

macro_rules! targets {
    ($($group:ident::$name:ident),* $(,)?) => {
        /// Every target.
        pub const TARGETS: &[Target] = &[$(Target {
            name: stringify!($name),
            run: $group::$name::run,
            seeds: $group::$name::seeds,
        }),*];

        #[cfg(test)]
        mod accepts_its_seeds {
            $(#[test]
            fn $name() {
                let target = crate::Target::named(stringify!($name)).unwrap();
                assert!(!target.seeds().is_empty());
                assert!(!(target.run)(&[]));
            })*
        }
    };
}

targets! {
    loader::disk,
    loader::slot,
    loader::fastboot,
    loader::applet,
    loader::update,
    host::files,
    host::request,
    firmware::config,
    firmware::handover,
    firmware::vbmeta,
    firmware::tree,
    firmware::instance,
    firmware::boot,
}
