//! Entropy from the hypervisor's random number generator (the SMCCC TRNG) and from the CPU's
//! (RNDR). The seeds in the host's tree are never a fallback.

use crate::{Conduit, call};

const TRNG_VERSION: u32 = 0x8400_0050;
const TRNG_FEATURES: u32 = 0x8400_0051;
const TRNG_RND64: u32 = 0xc400_0053;
const NO_ENTROPY: i32 = -3;
/// One call gives at most three registers.
const TRNG_BYTES: usize = 24;
/// How often a source may have nothing to give, in a row.
const ATTEMPTS: usize = 100_000;

/// Why there is no entropy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum EntropyError {
    #[error("no entropy: the hypervisor has no SMCCC TRNG, and the CPU has no RNDR")]
    NoSource,
    #[error("no entropy: {0} gave nothing in {ATTEMPTS} attempts")]
    Exhausted(&'static str),
    #[error("no entropy: the SMCCC TRNG answered {0}")]
    Trng(i32),
}

/// Fills `bytes` from every source that exists, combined by exclusive or. One honest source is
/// then enough, which matters because mainline Linux lets the host answer the TRNG.
pub fn fill_entropy(conduit: &dyn Conduit, bytes: &mut [u8]) -> Result<(), EntropyError> {
    let (trng, rndr) = (has_trng(conduit), conduit.has_rndr());
    if !trng && !rndr {
        return Err(EntropyError::NoSource);
    }
    bytes.fill(0);
    if trng {
        bytes.chunks_mut(TRNG_BYTES).try_for_each(|chunk| mix_trng(conduit, chunk))?;
    }
    if rndr {
        for chunk in bytes.chunks_mut(8) {
            let word = (0..ATTEMPTS).find_map(|_| conduit.rndr());
            mix(chunk, &[word.ok_or(EntropyError::Exhausted("RNDR"))?]);
        }
    }
    Ok(())
}

fn has_trng(conduit: &dyn Conduit) -> bool {
    // Both are 32-bit calls, whose results have no upper half.
    let ask = |function, argument| call(conduit, function, argument)[0] as i32;
    ask(TRNG_VERSION, 0) >> 16 == 1 && ask(TRNG_FEATURES, TRNG_RND64.into()) >= 0
}

fn mix_trng(conduit: &dyn Conduit, chunk: &mut [u8]) -> Result<(), EntropyError> {
    for _ in 0..ATTEMPTS {
        let [status, high, middle, low] = call(conduit, TRNG_RND64, 8 * chunk.len() as u64);
        match status as i32 {
            NO_ENTROPY => {}
            // A short request fills x3 first, from its low end.
            0 => {
                mix(chunk, &[low, middle, high]);
                return Ok(());
            }
            status => return Err(EntropyError::Trng(status)),
        }
    }
    Err(EntropyError::Exhausted("the SMCCC TRNG"))
}

fn mix(bytes: &mut [u8], words: &[u64]) {
    for (byte, random) in bytes.iter_mut().zip(words.iter().flat_map(|word| word.to_le_bytes())) {
        *byte ^= random;
    }
}
