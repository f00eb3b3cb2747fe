//! The handover itself: `{1: CDI_attest, 2: CDI_seal, 3: [root key, certificates...]}`.

use alloc::vec::Vec;
use core::fmt;

use ciborium_ll::Header;
use zeroize::Zeroizing;

use crate::cbor::{self, Field, Reader};
use crate::certificate::PROFILE_VERSION;
use crate::chain::{CHAIN, check_size};
use crate::kdf::{hash, kdf};
use crate::private_key::PrivateKey;
use crate::{
    Algorithm, Cdi, Certificate, Chain, Error, Mode, Problem, PublicKey, Stage, certificate,
};
use crate::{KeyId, MAX_CERTIFICATES, MAX_ITEM_SIZE, retired};

const CDI_ATTEST: Field = Field(1, "CDI_attest");
const CDI_SEAL: Field = Field(2, "CDI_seal");

/// A handover whose signatures and issuer links all hold, and whose last key is its CDI's.
///
/// That makes it consistent. Whether its root key is one to trust is the caller's question.
pub struct Handover<'a> {
    cdi_attest: &'a Cdi,
    cdi_seal: &'a Cdi,
    chain: Chain<'a>,
    key: PrivateKey,
    retired_seals: Vec<(KeyId, &'a Cdi)>,
    size: usize,
}

impl<'a> Handover<'a> {
    /// Reads and verifies the handover at the start of `bytes`. It ignores what follows, except for
    /// the [secrets of retired keys](Self::retired_seals).
    pub fn verify(bytes: &'a [u8]) -> Result<Self, Error> {
        let mut reader = Reader { rest: bytes };
        let Header::Map(mut left) = reader.header().map_err(Error::Handover)? else {
            return Err(Error::Handover(Problem::Malformed("outer map")));
        };
        let (mut cdi_attest, mut cdi_seal, mut chain) = (None, None, None);
        while reader.next_member(&mut left) {
            let key = cbor::integer(&reader.item().map_err(Error::Handover)?);
            match key {
                _ if key == Some(CHAIN.0) => {
                    once(&mut chain, CHAIN, Ok(Chain::read(&mut reader, bytes)?))
                }
                _ if key == Some(CDI_ATTEST.0) => {
                    once(&mut cdi_attest, CDI_ATTEST, reader.byte_array(CDI_ATTEST))
                }
                _ if key == Some(CDI_SEAL.0) => {
                    once(&mut cdi_seal, CDI_SEAL, reader.byte_array(CDI_SEAL))
                }
                _ => reader.item().map(drop),
            }
            .map_err(Error::Handover)?;
            check_size(reader.since(bytes).len())?;
        }
        let missing = |field: Field| Error::Handover(Problem::Missing(field.1));
        let cdi_attest = cdi_attest.ok_or(missing(CDI_ATTEST))?;
        let cdi_seal = cdi_seal.ok_or(missing(CDI_SEAL))?;
        let chain: Chain<'_> = chain.ok_or(missing(CHAIN))?;

        let last = &chain.last()?.key;
        let key = PrivateKey::derive(cdi_attest, last.algorithm());
        if key.public_key() != *last {
            return Err(Error::ForeignCdi);
        }
        let retired_seals = retired::read(&mut reader).map_err(Error::Handover)?;
        let size = reader.since(bytes).len();
        check_size(size)?;
        Ok(Self { cdi_attest, cdi_seal, chain, key, retired_seals, size })
    }

    /// Starts a chain from a device's secret, as a boot ROM would: a root key and one certificate.
    pub fn create(
        device_secret: &[u8; 32],
        algorithm: Algorithm,
        stage: &Stage,
    ) -> Result<Zeroizing<Vec<u8>>, Error> {
        let key = PrivateKey::derive(device_secret, algorithm);
        let root = key.public_key();
        let parent = Parent {
            cdi_attest: device_secret,
            cdi_seal: device_secret,
            key: &key,
            id: &root.id(),
            members: &root.to_cose(),
            certificates: 0,
            profile: algorithm.first_profile(),
        };
        parent.hand_over(stage, algorithm)
    }

    /// Derives the handover of the next stage, whose key is Ed25519, as Microdroid assumes.
    ///
    /// The new certificate names the profile `android.16`, or the last certificate's if that is a
    /// later one: the version may never fall along a chain. No secret depends on that name.
    pub fn derive(&self, stage: &Stage) -> Result<Zeroizing<Vec<u8>>, Error> {
        let last = self.chain.last()?;
        let parent = Parent {
            cdi_attest: self.cdi_attest,
            cdi_seal: self.cdi_seal,
            key: &self.key,
            // The issuer's ID is copied, not derived: the link then holds however the bootloader
            // makes its IDs.
            id: &last.subject,
            members: self.chain.members,
            certificates: self.chain.certificates.len(),
            profile: last.profile_version(),
        };
        parent.hand_over(stage, Algorithm::Ed25519)
    }

    /// The secret from which this stage's key comes. It changes with any change of code.
    pub fn cdi_attest(&self) -> &'a Cdi {
        self.cdi_attest
    }

    /// The secret for sealing data. It survives updates by the same authority.
    pub fn cdi_seal(&self) -> &'a Cdi {
        self.cdi_seal
    }

    /// The CDI_seal that this stage would have under each retired signing key. Whoever holds such a
    /// key may know its secret, and so may have forged what is sealed under it.
    pub fn retired_seals(&self) -> &[(KeyId, &'a Cdi)] {
        &self.retired_seals
    }

    /// The chain of certificates, which is not secret.
    pub fn chain(&self) -> &Chain<'a> {
        &self.chain
    }

    /// Signs a verifier's challenge with this stage's key, for [`Chain::check_answer`]. No
    /// challenge can make the answer serve as a certificate's signature.
    pub fn answer(&self, challenge: &[u8]) -> Vec<u8> {
        self.key.sign(&crate::attest::message(challenge))
    }

    /// Like [`answer`](Self::answer), but tied to a channel, for [`Chain::check_bound_answer`].
    ///
    /// `binding` is what this stage itself knows of its end of the channel, such as its own public
    /// key. It must never come from the peer. No challenge makes a plain answer serve as this one.
    pub fn bound_answer(&self, challenge: &[u8], binding: &[u8]) -> Vec<u8> {
        self.key.sign(&crate::attest::bound_message(challenge, binding))
    }

    /// Signs the `statement` of a certificate request, for [`Chain::signs_request`]. The crate
    /// `pvmfw_attest` makes and checks such requests. No answer to a challenge can serve as this.
    pub fn sign_request(&self, statement: &[u8]) -> Vec<u8> {
        self.key.sign(&crate::attest::request_message(statement))
    }

    /// Random bytes for the stage `next`, from entropy that an attacker may know or have chosen.
    /// Without this stage's CDI_seal they cannot be foreseen. Each `tag` gives other bytes.
    /// The caller must wipe its stack afterwards, as the firmware does.
    pub fn mix_entropy(&self, entropy: &[u8; 64], next: &Stage, tag: &str) -> Zeroizing<[u8; 64]> {
        let (config, mode) = (next.config_hash(), [next.mode as u8]);
        let salt = hash(&[b"Entropy:", entropy, &next.code, &config, &next.authority, &mode]);
        kdf(self.cdi_seal, &salt, tag)
    }

    /// The key that signed the first certificate.
    pub fn root_key(&self) -> &PublicKey {
        &self.chain.root
    }

    /// The certificates, from the root's side. There is at least one.
    pub fn certificates(&self) -> &[Certificate] {
        &self.chain.certificates
    }

    /// Whether any stage is in debug mode.
    pub fn is_debug(&self) -> bool {
        self.certificates().iter().any(|certificate| certificate.mode == Mode::Debug)
    }

    /// The encoded size, without padding.
    pub fn size(&self) -> usize {
        self.size
    }
}

/// Leaves the secrets out.
impl fmt::Debug for Handover<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handover")
            .field("certificates", &self.certificates())
            .finish_non_exhaustive()
    }
}

fn once<T>(place: &mut Option<T>, field: Field, value: Result<T, Problem>) -> Result<(), Problem> {
    place.replace(value?).map_or(Ok(()), |_| Err(Problem::Duplicate(field.1)))
}

/// All that a stage needs to write the next one's handover.
struct Parent<'a> {
    cdi_attest: &'a Cdi,
    cdi_seal: &'a Cdi,
    key: &'a PrivateKey,
    id: &'a str,
    members: &'a [u8],
    certificates: usize,
    /// The version of Android's profile in the last certificate.
    profile: Option<u32>,
}

impl Parent<'_> {
    /// Writes the handover of `stage`. It fails rather than write one that [`Handover::verify`]
    /// would refuse for its size.
    fn hand_over(&self, stage: &Stage, algorithm: Algorithm) -> Result<Zeroizing<Vec<u8>>, Error> {
        let number = self.certificates + 1;
        if number > MAX_CERTIFICATES {
            return Err(Error::LongChain);
        }
        let cdi_attest = stage.cdi_attest(self.cdi_attest);
        let cdi_seal = stage.cdi_seal(self.cdi_seal);
        let key = PrivateKey::derive(&cdi_attest, algorithm).public_key();
        let profile = self.profile.unwrap_or_default().max(PROFILE_VERSION);
        let certificate = certificate::issue(self.key, self.id, stage, &key, profile);
        if certificate.len() > MAX_ITEM_SIZE {
            return Err(Error::Certificate(number, Problem::TooLarge));
        }

        // One allocation, with room for the CDIs and the headers, so that growth leaves no copy.
        let capacity = self.members.len().saturating_add(80 + certificate.len());
        let mut out = Zeroizing::new(Vec::with_capacity(capacity));
        cbor::push_header(&mut out, Header::Map(Some(3)));
        for (field, cdi) in [(CDI_ATTEST, &cdi_attest), (CDI_SEAL, &cdi_seal)] {
            cbor::push_header(&mut out, Header::Positive(field.0.unsigned_abs()));
            cbor::push_header(&mut out, Header::Bytes(Some(cdi.len())));
            out.extend_from_slice(&cdi[..]);
        }
        cbor::push_header(&mut out, Header::Positive(CHAIN.0.unsigned_abs()));
        cbor::push_header(&mut out, Header::Array(Some(1 + number)));
        out.extend_from_slice(self.members);
        out.extend_from_slice(&certificate);
        check_size(out.len())?;
        Ok(out)
    }
}
