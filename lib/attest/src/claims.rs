//! What a guest says of itself, beyond its chain.

use std::collections::BTreeMap;

use crate::Error;

const MAX_CLAIMS: usize = 64;
const MAX_NAME: usize = 64;
const MAX_VALUE: usize = 1024;

/// Names with values, which a guest signs along with its key: for example the hash of a
/// configuration that it got from the host.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Claims(BTreeMap<String, String>);

impl Claims {
    /// Adds a claim, up to 64. A name has 1 to 64 of the ASCII letters, digits, `.`, `_` and `-`.
    /// A value has at most 1024 bytes.
    pub fn insert(&mut self, name: &str, value: &str) -> Result<(), Error> {
        check(name, value)?;
        let refuse = |why| Err(Error::Claim(name.into(), why));
        if self.0.contains_key(name) {
            return refuse("is given twice");
        }
        if self.0.len() == MAX_CLAIMS {
            return refuse("is one more than the limit of 64");
        }
        self.0.insert(name.into(), value.into());
        Ok(())
    }

    /// The value of the claim with this name.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// Each name with its value, in the order of the names' bytes.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }
}

/// Refuses a claim that no guest could make.
pub(crate) fn check(name: &str, value: &str) -> Result<(), Error> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    let why = if !(1..=MAX_NAME).contains(&name.len()) || !name.chars().all(is_plain) {
        "needs a name of 1 to 64 ASCII letters, digits, dots, underscores and hyphens"
    } else if value.len() > MAX_VALUE {
        "has a value of more than 1024 bytes"
    } else {
        return Ok(());
    };
    Err(Error::Claim(name.chars().take(2 * MAX_NAME).collect(), why))
}
