//! The policy's file, in TOML: each kind of entry, and the checks of a single value.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;

use bcc_handover::{Certificate, Mode, PublicKey};
use serde::{Deserialize, Serialize};

use crate::{Error, claims};

/// A million devices take about this much.
const MAX_MIB: usize = 128;

#[derive(Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct File {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub revoked_device: Vec<RevokedDevice>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub revoked_release: Vec<Build>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub minimum: Vec<Minimum>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub model: Vec<Model>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub device: Vec<DeviceEntry>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub release: Vec<ReleaseEntry>,
}

impl File {
    pub fn parse(text: &str) -> Result<Self, Error> {
        if text.len() > MAX_MIB << 20 {
            return Err(Error::Policy(format!("it is larger than the limit of {MAX_MIB} MiB")));
        }
        toml::from_str(text).map_err(|error| {
            let before = error.span().and_then(|span| text.as_bytes().get(..span.start));
            let line = before.map(|it| 1 + it.iter().filter(|&&byte| byte == b'\n').count());
            let place = line.map(|line| format!("line {line}: ")).unwrap_or_default();
            Error::Policy(format!("{place}{}", error.message()))
        })
    }
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RevokedDevice {
    pub root: KeyId,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Minimum {
    pub name: String,
    pub index: u64,
}

/// A device, with exactly one of `firmware`, `model` and `loader`. `min_stored`, `authority` and
/// `code` go with the last.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct DeviceEntry {
    pub root: KeyId,
    pub firmware: Option<KeyId>,
    pub model: Option<String>,
    pub loader: Option<KeyId>,
    /// It comes before two required fields, so a file that is cut before it is refused.
    #[serde(default, skip_serializing_if = "Floor::is_empty")]
    pub min_stored: Floor,
    pub authority: Option<Hex<64>>,
    pub code: Option<Hex<64>>,
}

/// The least stored rollback index of each of some images, which the file spells `NAME:N`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "Vec<String>", into = "Vec<String>")]
pub(super) struct Floor(pub BTreeMap<String, u64>);

impl Floor {
    /// What the device behind `stage` stores today.
    pub fn of(stage: &Certificate) -> Self {
        Self(stage.stored_indexes().into_iter().flatten().filter(|it| it.1 > 0).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl TryFrom<Vec<String>> for Floor {
    type Error = String;

    fn try_from(items: Vec<String>) -> Result<Self, String> {
        let mut all = BTreeMap::new();
        for item in &items {
            let parsed =
                item.rsplit_once(':').and_then(|(name, it)| Some((name, it.parse().ok()?)));
            let (name, index) = parsed.ok_or(format!("{item:?} must be NAME:NUMBER"))?;
            if all.insert(name.into(), index).is_some() {
                return Err(format!("{name:?} is listed twice"));
            }
        }
        Ok(Self(all))
    }
}

impl From<Floor> for Vec<String> {
    fn from(floor: Floor) -> Self {
        floor.0.iter().map(|(name, index)| format!("{name}:{index}")).collect()
    }
}

/// The stages from the root to the firmware that many devices have in common.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Model {
    pub name: String,
    pub stage: Vec<StageRule>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct StageRule {
    pub name: String,
    #[serde(with = "hex")]
    pub authority: Vec<u8>,
    pub mode: AllowedMode,
    /// It comes before a required field, so a file that is cut before it is refused.
    #[serde(default, skip_serializing_if = "Floor::is_empty")]
    pub min_stored: Floor,
    pub min_version: u64,
}

/// What tells one release from another.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Build {
    pub name: String,
    pub index: u64,
    pub authority: Hex<64>,
    pub code: Hex<64>,
}

/// A [`Build`], with its terms. serde cannot both flatten one into it and refuse unknown fields.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ReleaseEntry {
    pub name: String,
    pub index: u64,
    pub mode: AllowedMode,
    #[serde(default)]
    pub dns: Vec<HostName>,
    #[serde(default)]
    pub claims: Vec<Claim>,
    /// The hash of the salts of its digests, unless they are empty.
    pub salt: Option<Hex<64>>,
    /// The last two fields are required, so a file that is cut within an entry is refused.
    pub authority: Hex<64>,
    pub code: Hex<64>,
}

/// A build with its salts. A revocation names only the build, and so holds under any salt.
pub(super) type Salted = (Build, Option<Hex<64>>);

impl ReleaseEntry {
    pub fn salted(&self) -> Salted {
        (self.build(), self.salt)
    }

    pub fn build(&self) -> Build {
        let Self { name, index, authority, code, .. } = self;
        Build { name: name.clone(), index: *index, authority: *authority, code: *code }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum AllowedMode {
    Normal,
    Debug,
}

impl AllowedMode {
    pub fn of(mode: Mode) -> Option<Self> {
        match mode {
            Mode::Normal => Some(Self::Normal),
            Mode::Debug => Some(Self::Debug),
            _ => None,
        }
    }
}

/// `N` bytes, which the file has in hex.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub(super) struct Hex<const N: usize>(pub [u8; N]);

/// The ID that open-dice derives from a key.
pub(super) type KeyId = Hex<20>;

impl KeyId {
    pub fn of(key: &PublicKey) -> Self {
        key.id().try_into().expect("an ID has 40 hex digits")
    }
}

impl<const N: usize> TryFrom<String> for Hex<N> {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let mut bytes = [0; N];
        let decoded = hex::decode_to_slice(text, &mut bytes);
        decoded.map(|()| Self(bytes)).map_err(|_| format!("it must be {} hex digits", 2 * N))
    }
}

impl<const N: usize> fmt::Display for Hex<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl<const N: usize> From<Hex<N>> for String {
    fn from(hex: Hex<N>) -> Self {
        hex.to_string()
    }
}

/// A name that a certificate can have: a DNS name, perhaps behind `*.`, or an IP address.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "String")]
pub(super) struct HostName(pub String);

impl TryFrom<String> for HostName {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        let is_label = |label: &str| {
            (1..=63).contains(&label.len())
                && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
                && label.trim_matches('-') == label
        };
        let mut labels = name.strip_prefix("*.").unwrap_or(&name).split('.');
        if name.parse::<IpAddr>().is_ok() || name.len() <= 253 && labels.all(is_label) {
            Ok(Self(name))
        } else {
            Err(format!("{name:?} is not a DNS name in ASCII, nor an IP address"))
        }
    }
}

/// A value that a claim may have, which the file spells `NAME=VALUE`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub(super) struct Claim {
    pub name: String,
    pub value: String,
}

impl TryFrom<String> for Claim {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        let Some((name, value)) = text.split_once('=') else {
            return Err(Error::Claim(text, "must be NAME=VALUE"));
        };
        claims::check(name, value)?;
        Ok(Self { name: name.into(), value: value.into() })
    }
}

impl From<Claim> for String {
    fn from(claim: Claim) -> Self {
        format!("{}={}", claim.name, claim.value)
    }
}
