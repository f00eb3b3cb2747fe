//! What a server checks before it believes a guest.

use alloc::string::String;
use alloc::vec::Vec;

use ciborium::Value;
use strum::{IntoStaticStr, VariantNames};

use crate::cbor::{self, Map};
use crate::guest::INSTANCE_HASH;
use crate::stage::{NAME, SECURITY_VERSION};
use crate::{Certificate, Chain, Error, Mode, PublicKey, Stage};

/// The fewest random bytes that a challenge has. A host can collect the answers to all shorter ones.
pub const MIN_CHALLENGE: usize = 16;

/// What is known of a device beforehand, from a source that is trusted.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Anchor<'a> {
    /// The device's root key. Whatever firmware the device accepts is accepted too.
    RootKey(PublicKey),
    /// The device's chain up to the firmware. A guest's is then exactly one certificate longer.
    Device(Chain<'a>),
}

/// Why a guest is not believed. Stages count from 1.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, IntoStaticStr, VariantNames)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Rejection {
    #[error(transparent)]
    #[strum(serialize = "chain-invalid")]
    Chain(#[from] Error),
    #[error("the chain starts at root key {found}, not at {expected}")]
    #[strum(serialize = "root-other")]
    Root { found: String, expected: String },
    #[error("stage {0} is not the one in the device's chain")]
    #[strum(serialize = "stage-other")]
    OtherStage(usize),
    #[error("the chain has {found} stages, and a guest of this device has {expected}")]
    #[strum(serialize = "chain-length")]
    Length { found: usize, expected: usize },
    #[error("stage {0} is in {1} mode")]
    #[strum(serialize = "stage-mode")]
    Mode(usize, Mode),
    #[error("stage {0} looks like a guest, which may have made up the stages after it")]
    #[strum(serialize = "chain-extended")]
    Extended(usize),
    #[error("the guest is signed by another key")]
    #[strum(serialize = "guest-key")]
    Authority,
    #[error("the guest is named {found:?}, not {expected:?}")]
    #[strum(serialize = "guest-name")]
    Name { found: String, expected: String },
    #[error("the guest has rollback index {found}, not {expected}")]
    #[strum(serialize = "guest-version")]
    Version { found: u64, expected: u64 },
    #[error("the guest has other code: its kernel, its initrd or its signed command line differs")]
    #[strum(serialize = "guest-code")]
    Code,
    #[error("the guest is in {0} mode, unlike the expected one")]
    #[strum(serialize = "guest-mode")]
    GuestMode(Mode),
    #[error("the guest has another instance ID, or none")]
    #[strum(serialize = "guest-instance")]
    Instance,
    #[error("the guest has another configuration")]
    #[strum(serialize = "guest-config")]
    Config,
    #[error("the challenge is empty, so an answer to it proves nothing")]
    #[strum(serialize = "challenge-empty")]
    EmptyChallenge,
    #[error("the signature is not this guest's answer to this challenge")]
    #[strum(serialize = "answer-wrong")]
    Answer,
    #[error("the binding is empty, so it ties the answer to no channel")]
    #[strum(serialize = "binding-empty")]
    EmptyBinding,
    #[error("the signature is not this guest's answer to this challenge with this binding")]
    #[strum(serialize = "bound-answer-wrong")]
    BoundAnswer,
    #[error(
        "the challenge has under {MIN_CHALLENGE} bytes, so its answer could be made ahead of time"
    )]
    #[strum(serialize = "short-challenge")]
    ShortChallenge,
}

impl Rejection {
    /// Every [code](Self::code).
    pub const CODES: &[&str] = Self::VARIANTS;

    /// A name for this kind of rejection, such as `guest-code`. Unlike the message, it never
    /// changes.
    pub fn code(&self) -> &'static str {
        self.into()
    }
}

/// Checks that `chain` leads from `anchor` to exactly `guest`, that every stage is in normal mode,
/// and that the guest signed `challenge`, which must have [`MIN_CHALLENGE`] random bytes, and must
/// never have been used before.
///
/// `guest` comes from [`Guest::measure`](crate::Guest::measure), with any salt. Without an instance
/// hash in it, every instance passes.
pub fn attest<'a>(
    chain: &'a [u8],
    anchor: &Anchor<'_>,
    guest: &Stage,
    challenge: &[u8],
    signature: &[u8],
) -> Result<Chain<'a>, Rejection> {
    let chain = chain_of(chain, anchor, guest)?;
    chain.check_answer(challenge, signature)?;
    check_challenge(challenge).map(|()| chain)
}

/// Like [`attest`], and also checks that the guest tied its answer to `binding`: what the verifier
/// sees of the other end of its channel, such as the peer's public key. A host that only passes
/// the challenge on to a real guest then fails.
pub fn attest_bound<'a>(
    chain: &'a [u8],
    anchor: &Anchor<'_>,
    guest: &Stage,
    challenge: &[u8],
    binding: &[u8],
    signature: &[u8],
) -> Result<Chain<'a>, Rejection> {
    let chain = chain_of(chain, anchor, guest)?;
    chain.check_bound_answer(challenge, binding, signature)?;
    check_challenge(challenge).map(|()| chain)
}

/// Checks that a challenge is long enough for an answer to prove anything.
pub fn check_challenge(challenge: &[u8]) -> Result<(), Rejection> {
    demand(challenge.len() >= MIN_CHALLENGE, Rejection::ShortChallenge)
}

fn chain_of<'a>(
    chain: &'a [u8],
    anchor: &Anchor<'_>,
    guest: &Stage,
) -> Result<Chain<'a>, Rejection> {
    let chain = Chain::verify(chain)?;
    chain.check_origin(anchor)?;
    chain.check_modes()?;
    chain.check_guest(guest, Some(anchor))?;
    Ok(chain)
}

/// What a guest signs to answer `challenge`. A certificate's signature covers a CBOR array, which
/// cannot start like this, so no answer can serve as one.
pub(crate) fn message(challenge: &[u8]) -> Vec<u8> {
    [b"pvmfw challenge\0", challenge].concat()
}

/// What a guest signs for a bound answer. The prefix differs from that of [`message`] within their
/// common length, so no challenge turns one into the other. The sizes keep bytes from moving
/// between the two parts.
pub(crate) fn bound_message(challenge: &[u8], binding: &[u8]) -> Vec<u8> {
    let size = |part: &[u8]| (part.len() as u64).to_be_bytes();
    [b"pvmfw bound challenge\0", &size(challenge)[..], challenge, &size(binding), binding].concat()
}

/// What a guest signs in a certificate request. This prefix too differs from the other two within
/// their common length.
pub(crate) fn request_message(statement: &[u8]) -> Vec<u8> {
    [b"pvmfw request\0", statement].concat()
}

/// The parts of [`attest`], for a caller that has only some of its inputs.
impl Chain<'_> {
    /// Checks that the chain starts as `anchor` says.
    pub fn check_origin(&self, anchor: &Anchor<'_>) -> Result<(), Rejection> {
        let (root, known) = match anchor {
            Anchor::RootKey(key) => (key, None),
            Anchor::Device(chain) => (&chain.root, Some(&chain.certificates)),
        };
        if self.root != *root {
            return Err(Rejection::Root { found: self.root.id(), expected: root.id() });
        }
        let Some(known) = known else { return Ok(()) };
        let (found, expected) = (self.certificates.len(), known.len() + 1);
        match self.certificates.iter().zip(known).position(|(ours, theirs)| ours != theirs) {
            Some(index) => Err(Rejection::OtherStage(index + 1)),
            None => demand(found == expected, Rejection::Length { found, expected }),
        }
    }

    /// Checks that every stage is in normal mode.
    pub fn check_modes(&self) -> Result<(), Rejection> {
        let mut stages = (1..).zip(&self.certificates);
        stages.try_for_each(|(n, it)| demand(it.mode == Mode::Normal, Rejection::Mode(n, it.mode)))
    }

    /// Checks that the last stage is `guest`.
    ///
    /// A guest holds its own key, so it can append a certificate that claims any code. A device's
    /// chain as the anchor rules that out. Without one, no earlier stage may look like a guest.
    pub fn check_guest(&self, guest: &Stage, anchor: Option<&Anchor<'_>>) -> Result<(), Rejection> {
        if let Some(device @ Anchor::Device(_)) = anchor {
            self.check_origin(device)?;
        } else if let Some(index) = self.certificates.iter().position(|it| is_like(it, guest)) {
            demand(index + 1 == self.certificates.len(), Rejection::Extended(index + 1))?;
        }
        compare(self.last()?, guest)
    }

    /// Checks that the last stage gave `signature` as its [answer](crate::Handover::answer).
    pub fn check_answer(&self, challenge: &[u8], signature: &[u8]) -> Result<(), Rejection> {
        demand(!challenge.is_empty(), Rejection::EmptyChallenge)?;
        demand(self.last()?.key.verifies(&message(challenge), signature), Rejection::Answer)
    }

    /// Checks that the last stage gave `signature` as its
    /// [bound answer](crate::Handover::bound_answer).
    pub fn check_bound_answer(
        &self,
        challenge: &[u8],
        binding: &[u8],
        signature: &[u8],
    ) -> Result<(), Rejection> {
        demand(!challenge.is_empty(), Rejection::EmptyChallenge)?;
        demand(!binding.is_empty(), Rejection::EmptyBinding)?;
        let message = bound_message(challenge, binding);
        demand(self.last()?.key.verifies(&message, signature), Rejection::BoundAnswer)
    }

    /// Whether the last stage made `signature` by [signing](crate::Handover::sign_request) this
    /// `statement`.
    pub fn signs_request(&self, statement: &[u8], signature: &[u8]) -> bool {
        self.last().is_ok_and(|it| it.key.verifies(&request_message(statement), signature))
    }
}

fn demand(holds: bool, otherwise: Rejection) -> Result<(), Rejection> {
    if holds { Ok(()) } else { Err(otherwise) }
}

/// Whether `stage` has the expected guest's key, or a mark that only a guest's certificate has.
fn is_like(stage: &Certificate, guest: &Stage) -> bool {
    stage.authority.as_deref() == Some(&guest.authority) || stage.is_marked_as_guest()
}

fn compare(stage: &Certificate, guest: &Stage) -> Result<(), Rejection> {
    let decode = |bytes| Map::decode(bytes, "configuration").or(Err(Rejection::Config));
    demand(stage.authority.as_deref() == Some(&guest.authority), Rejection::Authority)?;
    let wanted = decode(&guest.config)?;
    if let (Some(found), Ok(expected)) = (&stage.name, wanted.required(NAME, Value::as_text)) {
        let rejection = Rejection::Name { found: found.clone(), expected: expected.into() };
        demand(found == expected, rejection)?;
    }
    let version = wanted.required(SECURITY_VERSION, |it| it.as_integer()?.try_into().ok());
    if let (Some(found), Ok(expected)) = (stage.security_version, version) {
        demand(found == expected, Rejection::Version { found, expected })?;
    }
    demand(stage.code.as_deref() == Some(&guest.code), Rejection::Code)?;
    demand(stage.mode == guest.mode, Rejection::GuestMode(stage.mode))?;
    if let Some(hash) = wanted.optional(INSTANCE_HASH, cbor::bytes).or(Err(Rejection::Config))? {
        demand(stage.instance_hash().is_some_and(|it| it == hash), Rejection::Instance)?;
    }
    let claimed = decode(stage.config.as_deref().unwrap_or_default())?;
    demand(claimed.without(INSTANCE_HASH) == wanted.without(INSTANCE_HASH), Rejection::Config)
}
