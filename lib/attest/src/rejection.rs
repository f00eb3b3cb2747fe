//! Verdicts on a request.

use strum::{IntoStaticStr, VariantNames};

/// Why a request gets nothing. Stages count from 1.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, IntoStaticStr, VariantNames)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Rejection {
    #[error("{0}")]
    RequestMalformed(String),
    #[error(
        "the request carries no evidence of a guest; `pvmfw-guest request` makes one that does"
    )]
    RequestPlain,
    #[error("the request is not signed by its own key, with ECDSA on P-256 and SHA-256")]
    RequestSignature,
    #[error("the request answers another challenge")]
    RequestChallenge,
    #[error("the guest has not signed this key, this challenge and these claims")]
    RequestUnproven,
    #[error("the device with root key {0} is revoked")]
    DeviceRevoked(String),
    #[error("the policy lists no device with root key {0}")]
    DeviceUnknown(String),
    #[error(
        "the policy lists this device, but not with firmware key {0}: the device has booted other \
         code, or a guest has extended its chain"
    )]
    DeviceFirmware(String),
    #[error("stage {stage} has another {what} than the model {model:?} demands")]
    ModelStage { model: String, stage: usize, what: &'static str },
    #[error("stage {stage} has version {found}, and the model {model:?} demands {least} or more")]
    ModelVersion { model: String, stage: usize, found: u64, least: u64 },
    #[error(
        "the device still boots {image:?} from rollback index {found} on, and the policy demands \
         {least}: older firmware could derive its guests' secrets"
    )]
    StoredIndex { image: String, found: u64, least: u64 },
    #[error("release {1} of {0:?} is revoked")]
    ReleaseRevoked(String, u64),
    #[error("release {found} of {name:?} is below the minimum index, {least}")]
    ReleaseOld { name: String, found: u64, least: u64 },
    #[error(
        "the policy lists no release {1} of {0:?} with this code, this salt and this signing key"
    )]
    ReleaseUnknown(String, u64),
    #[error("the guest does not make the claim {0:?}")]
    ClaimMissing(String),
    #[error("the guest claims that {0:?} is {1:?}, which the policy does not allow")]
    ClaimOther(String, String),
    /// A fault that the chain has under any policy, or a challenge that is too short.
    #[error(transparent)]
    Chain(#[from] bcc_handover::Rejection),
}

impl Rejection {
    /// Every [code](Self::code) but those of [`Chain`](Self::Chain), which stays the last variant.
    pub const CODES: &[&str] = Self::VARIANTS.split_at(Self::VARIANTS.len() - 1).0;

    /// A name for this kind of rejection, such as `device-revoked`. Unlike the message, it never
    /// changes.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Chain(rejection) => rejection.code(),
            own => own.into(),
        }
    }

    pub(crate) fn malformed(why: impl std::fmt::Display) -> Self {
        Self::RequestMalformed(format!("the request is malformed: {why}"))
    }
}
