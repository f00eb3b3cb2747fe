//! ML-DSA from the crate `fips204`, as AVB and DICE use it: the pure form, with an empty context.
//! Keys and signatures are bytes, as FIPS 204 encodes them.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

use alloc::vec::Vec;

use fips204::traits::{KeyGen, SerDes, Signer, Verifier};
use fips204::{ml_dsa_65, ml_dsa_87};
use zeroize::Zeroizing;

/// One of ML-DSA's parameter sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Level {
    MlDsa65,
    MlDsa87,
}

/// Evaluates `$body` with `$set` as the level's module of `fips204`.
macro_rules! with {
    ($level:expr, $set:ident => $body:expr) => {
        match $level {
            Level::MlDsa65 => {
                use ml_dsa_65 as $set;
                $body
            }
            Level::MlDsa87 => {
                use ml_dsa_87 as $set;
                $body
            }
        }
    };
}

impl Level {
    /// The bytes in a public key.
    pub const fn key_size(self) -> usize {
        with!(self, set => set::PK_LEN)
    }

    /// The bytes in a signature.
    pub const fn signature_size(self) -> usize {
        with!(self, set => set::SIG_LEN)
    }

    /// Whether `key` signed `message`. This takes variable time, and about 180 KiB of stack.
    pub fn verifies(self, key: &[u8], message: &[u8], signature: &[u8]) -> bool {
        with!(self, set => verifies::<set::PublicKey, _, _>(key, message, signature))
    }
}

/// Inlined, its frame would be on the stack of a caller that meets no ML-DSA.
#[inline(never)]
fn verifies<Key, const KEY: usize, const SIGNATURE: usize>(
    key: &[u8],
    message: &[u8],
    signature: &[u8],
) -> bool
where
    Key: SerDes<ByteArray = [u8; KEY]> + Verifier<Signature = [u8; SIGNATURE]>,
{
    let (Ok(key), Ok(signature)) = (key.try_into(), signature.try_into()) else { return false };
    Key::try_from_bytes(key).as_ref().is_ok_and(|key| key.verify(message, signature, &[]))
}

/// A private key with its public half.
pub struct KeyPair {
    level: Level,
    private: Zeroizing<Vec<u8>>,
    public: Vec<u8>,
}

impl KeyPair {
    /// The pair that FIPS 204 generates from `seed`.
    pub fn from_seed(level: Level, seed: &[u8; 32]) -> Self {
        with!(level, set => {
            let (public, private) = set::KG::keygen_from_seed(seed);
            let private = Zeroizing::new(private.into_bytes().into());
            Self { level, private, public: public.into_bytes().into() }
        })
    }

    /// The parameter set.
    pub fn level(&self) -> Level {
        self.level
    }

    /// The private key.
    pub fn private(&self) -> &[u8] {
        &self.private
    }

    /// The public key.
    pub fn public(&self) -> &[u8] {
        &self.public
    }

    /// Signs in FIPS 204's deterministic variant, which has zeroes in the place of random bytes.
    /// It fails only at FIPS 204's limit on attempts, which no signer is expected ever to meet.
    pub fn sign(&self, message: &[u8]) -> Option<Vec<u8>> {
        with!(self.level, set => {
            let key = set::PrivateKey::try_from_bytes(self.private().try_into().ok()?).ok()?;
            key.try_sign_with_seed(&[0; 32], message, &[]).ok().map(Vec::from)
        })
    }
}

/// Leaves the keys out.
impl core::fmt::Debug for KeyPair {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("KeyPair").field("level", &self.level).finish_non_exhaustive()
    }
}
