//! The sealing secrets that a guest has under retired signing keys. They follow the handover's map,
//! where a reader that does not know them takes them for padding: the text "pvmfw retired keys",
//! then the map `{key ID: CDI_seal}`.

use alloc::vec::Vec;
use core::fmt;
use core::str::FromStr;

use ciborium_ll::Header;
use zeroize::Zeroizing;

use crate::cbor::{self, Field, Reader};
use crate::chain::check_size;
use crate::{Cdi, Error, Handover, Hash, Problem, Stage};

/// A CBOR text of 18 bytes.
const MARKER: &[u8] = b"\x72pvmfw retired keys";
const SEALS: Field = Field(0, "map of retired keys");
/// The most bytes that the header of a map takes.
const MAP_HEADER_SIZE: usize = 9;
/// An ID and a secret, with their headers.
const MEMBER_SIZE: usize = 1 + size_of::<KeyId>() + 2 + size_of::<Cdi>();

/// The name of a signing key: the first 8 bytes of its SHA-256, in AVB's format. As text it is 16
/// hex digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyId(pub [u8; 8]);

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", u64::from_be_bytes(self.0))
    }
}

impl FromStr for KeyId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut bytes = [0; 8];
        hex::decode_to_slice(text, &mut bytes).or(Err("a key's ID has 16 hex digits"))?;
        Ok(Self(bytes))
    }
}

impl Handover<'_> {
    /// Like [`derive`](Self::derive), but the next stage also gets the CDI_seal that it would have
    /// under each of these other authorities, as its [`retired_seals`](Self::retired_seals). With
    /// none, the result is that of `derive`.
    pub fn derive_with_retired(
        &self,
        stage: &Stage,
        authorities: &[(KeyId, Hash)],
    ) -> Result<Zeroizing<Vec<u8>>, Error> {
        let plain = self.derive(stage)?;
        if authorities.is_empty() {
            return Ok(plain);
        }
        // One allocation, so that growth leaves no copy of a secret.
        let members = authorities.len().saturating_mul(MEMBER_SIZE);
        let size = members.saturating_add(MARKER.len() + MAP_HEADER_SIZE);
        let mut out = Zeroizing::new(Vec::with_capacity(size.saturating_add(plain.len())));
        out.extend_from_slice(&plain);
        out.extend_from_slice(MARKER);
        cbor::push_header(&mut out, Header::Map(Some(authorities.len())));
        let mut former = stage.clone();
        for (id, authority) in authorities {
            former.authority = *authority;
            for bytes in [&id.0[..], &former.cdi_seal(self.cdi_seal())[..]] {
                cbor::push_header(&mut out, Header::Bytes(Some(bytes.len())));
                out.extend_from_slice(bytes);
            }
        }
        check_size(out.len())?;
        Ok(out)
    }
}

/// Reads the secrets in place, if `reader` stands at them, and else reads nothing.
pub(crate) fn read<'a>(reader: &mut Reader<'a>) -> Result<Vec<(KeyId, &'a Cdi)>, Problem> {
    let mut seals = Vec::new();
    let Some(rest) = reader.rest.strip_prefix(MARKER) else { return Ok(seals) };
    reader.rest = rest;
    let Header::Map(Some(count)) = reader.header()? else {
        return Err(Problem::Malformed(SEALS.1));
    };
    if count > crate::MAX_ITEM_SIZE / MEMBER_SIZE {
        return Err(Problem::TooLarge);
    }
    for _ in 0..count {
        let id = KeyId(*reader.byte_array(SEALS)?);
        if seals.iter().any(|(other, _)| *other == id) {
            return Err(Problem::Duplicate("retired key"));
        }
        seals.push((id, reader.byte_array(SEALS)?));
    }
    Ok(seals)
}
