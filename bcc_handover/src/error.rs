//! What can be wrong with a handover or a chain.

use crate::{MAX_CERTIFICATES, MAX_ITEM_SIZE, MAX_NESTING, MAX_SIZE};

/// Why a handover is refused or cannot be extended. Certificates count from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Error {
    #[error("{0}")]
    Handover(Problem),
    #[error("root key: {0}")]
    RootKey(Problem),
    #[error("certificate {0}: {1}")]
    Certificate(usize, Problem),
    #[error("the chain has no certificate")]
    EmptyChain,
    #[error("the chain would have more than {MAX_CERTIFICATES} certificates")]
    LongChain,
    #[error("the handover would take more than {MAX_SIZE} bytes")]
    TooLarge,
    #[error("the chain's last key does not belong to CDI_attest")]
    ForeignCdi,
    /// Nothing returns this, since a new certificate follows its parent's profile. It is here for
    /// programs that name it.
    #[error("the chain's profile is too new")]
    NewerProfile,
}

/// What is wrong with one part of a handover.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Problem {
    #[error("the CBOR is cut short")]
    Truncated,
    #[error("the CBOR is malformed")]
    Syntax,
    #[error("the CBOR is nested more than {MAX_NESTING} deep")]
    TooDeep,
    #[error("an item takes more than {MAX_ITEM_SIZE} bytes")]
    TooLarge,
    #[error("the {0} is missing")]
    Missing(&'static str),
    #[error("the {0} is given twice")]
    Duplicate(&'static str),
    #[error("the {0} is malformed")]
    Malformed(&'static str),
    #[error("the key is not Ed25519, P-256, P-384, ML-DSA-65 or ML-DSA-87")]
    UnsupportedKey,
    #[error("the algorithm is not that of the key")]
    WrongAlgorithm,
    #[error("the signature does not verify under the key before it")]
    Signature,
    #[error("the issuer is not the subject of the certificate before it")]
    Issuer,
    #[error("the key is ML-DSA, and only Ed25519, P-256 and P-384 are supported here")]
    MlDsaKey,
}
