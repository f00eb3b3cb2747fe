//! The name of an open disk.

use std::fmt;
use std::str::FromStr;

use super::Error;

/// The start of the names of the devices that lie between the host's disk and the open one.
pub(super) const OWN_PREFIX: &str = "pvmfw-";

/// A name in `/dev/mapper` that neither Linux nor udev would change or refuse.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name(pub(super) String);

impl FromStr for Name {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let is_plain = text.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it));
        let is_taken = text == "control" || text.starts_with(OWN_PREFIX);
        let is_good = is_plain && !is_taken && (1..128).contains(&text.len());
        is_good.then(|| Self(text.into())).ok_or(Error::Name)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
