//! Entropy, against a model of the SMCCC TRNG and of RNDR.

use std::cell::Cell;

use hypercalls::{Conduit, EntropyError, fill_entropy};

/// The TRNG's bytes count up from 1. RNDR's are all 0x81.
#[derive(Default)]
struct Model {
    trng_version: Option<u64>,
    lacks_rnd64: bool,
    /// The answer of the next so many requests.
    trouble: (i64, Cell<usize>),
    drawn: Cell<u8>,
    /// How often RNDR fails before it works.
    rndr: Option<Cell<usize>>,
}

fn trng() -> Model {
    Model { trng_version: Some(0x1_0000), ..Model::default() }
}

fn rndr(failures: usize) -> Model {
    Model { rndr: Some(failures.into()), ..Model::default() }
}

fn count_down(left: &Cell<usize>) -> bool {
    left.replace(left.get().saturating_sub(1)) > 0
}

impl Conduit for Model {
    fn call(&self, function: u32, [bits, rest @ ..]: [u64; 6]) -> [u64; 4] {
        assert_eq!(rest, [0; 5]);
        match (function, self.trng_version) {
            (0x8400_0050, version) => [version.unwrap_or(u64::MAX), 0, 0, 0],
            (0x8400_0051, Some(_)) => [if self.lacks_rnd64 { 0xffff_ffff } else { 0 }, 0, 0, 0],
            (0xc400_0053, Some(_)) if count_down(&self.trouble.1) => {
                [self.trouble.0 as u64, 0, 0, 0]
            }
            (0xc400_0053, Some(_)) => {
                assert!((1..=192).contains(&bits) && !self.lacks_rnd64);
                let mut registers = [0; 4];
                for byte in 0..bits as usize / 8 {
                    self.drawn.set(self.drawn.get() + 1);
                    registers[3 - byte / 8] |= u64::from(self.drawn.get()) << (8 * (byte % 8));
                }
                registers
            }
            _ => panic!("unexpected call {function:#x}"),
        }
    }

    fn call_with_buffer(&self, function: u32, _: u64, _: &mut [u64]) -> [u64; 4] {
        panic!("unexpected call {function:#x}")
    }

    fn has_rndr(&self) -> bool {
        self.rndr.is_some()
    }

    fn rndr(&self) -> Option<u64> {
        (!count_down(self.rndr.as_ref().unwrap())).then_some(u64::from_ne_bytes([0x81; 8]))
    }
}

fn draw(model: Model, size: u8) -> Result<Vec<u8>, EntropyError> {
    let mut bytes = vec![0x55; size.into()];
    fill_entropy(&model, &mut bytes).map(|()| bytes)
}

#[test]
fn every_byte_of_a_request_of_any_size_comes_from_each_source() {
    for size in 0..=70 {
        assert_eq!(draw(trng(), size), Ok((1..=size).collect()));
        assert_eq!(draw(rndr(0), size), Ok(vec![0x81; size.into()]));
        let both = Model { rndr: rndr(0).rndr, ..trng() };
        assert_eq!(draw(both, size), Ok((1..=size).map(|byte| byte ^ 0x81).collect()));
    }
}

#[test]
fn a_dry_source_is_tried_again_but_not_for_ever() {
    let dry = |times: usize| Model { trouble: (-3, times.into()), ..trng() };
    assert_eq!(draw(dry(1000), 2), Ok(vec![1, 2]));
    assert_eq!(draw(dry(usize::MAX), 2), Err(EntropyError::Exhausted("the SMCCC TRNG")));
    assert_eq!(draw(rndr(1000), 1), Ok(vec![0x81]));
    assert_eq!(draw(rndr(usize::MAX), 1), Err(EntropyError::Exhausted("RNDR")));
    assert_eq!(draw(Model { trouble: (-2, 1.into()), ..trng() }, 1), Err(EntropyError::Trng(-2)));
}

#[test]
fn no_source_is_an_error() {
    let future = Model { trng_version: Some(0x2_0000), ..Model::default() };
    for model in [Model::default(), future, Model { lacks_rnd64: true, ..trng() }] {
        assert_eq!(draw(model, 8), Err(EntropyError::NoSource));
    }
}
