//! The public part of a handover: `[root key, certificates...]`.

use alloc::vec::Vec;

use ciborium_ll::Header;

use crate::cbor::{self, Field, Reader};
use crate::{Certificate, Error, MAX_CERTIFICATES, MAX_SIZE, Problem, PublicKey};

/// The key of the chain in a handover's map.
pub(crate) const CHAIN: Field = Field(3, "chain");

/// A chain whose signatures and issuer links all hold. Anyone can make one, so it says nothing
/// until its origin is checked: see [`attest`](crate::attest).
#[derive(Clone, Debug)]
pub struct Chain<'a> {
    /// The array's members, exactly as they were encoded.
    pub(crate) members: &'a [u8],
    pub(crate) root: PublicKey,
    pub(crate) certificates: Vec<Certificate>,
}

impl<'a> Chain<'a> {
    /// Reads and verifies the chain at the start of `bytes`, and ignores what follows it.
    pub fn verify(bytes: &'a [u8]) -> Result<Self, Error> {
        let chain = Self::read(&mut Reader { rest: bytes }, bytes)?;
        chain.last()?;
        Ok(chain)
    }

    /// The key that signed the first certificate.
    pub fn root_key(&self) -> &PublicKey {
        &self.root
    }

    /// The certificates, from the root's side. There is at least one.
    pub fn certificates(&self) -> &[Certificate] {
        &self.certificates
    }

    /// The chain as a CBOR array, with each member as it was signed.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        cbor::push_header(&mut bytes, Header::Array(Some(1 + self.certificates.len())));
        bytes.extend_from_slice(self.members);
        bytes
    }

    /// Reads the chain at `reader`, which started at `whole`.
    pub(crate) fn read(reader: &mut Reader<'a>, whole: &'a [u8]) -> Result<Self, Error> {
        let Header::Array(mut left) = reader.header().map_err(Error::Handover)? else {
            return Err(Error::Handover(Problem::Malformed(CHAIN.1)));
        };
        let start = reader.rest;
        if !reader.next_member(&mut left) {
            return Err(Error::EmptyChain);
        }
        let root = PublicKey::read(reader)?;

        let mut chain = Self { members: reader.since(start), root, certificates: Vec::new() };
        while reader.next_member(&mut left) {
            let number = chain.certificates.len() + 1;
            if number > MAX_CERTIFICATES {
                return Err(Error::LongChain);
            }
            let certificate = chain.verify_next(reader);
            chain.certificates.push(certificate.map_err(|why| Error::Certificate(number, why))?);
            chain.members = reader.since(start);
            check_size(reader.since(whole).len())?;
        }
        Ok(chain)
    }

    fn verify_next(&self, reader: &mut Reader<'_>) -> Result<Certificate, Problem> {
        let before = self.certificates.last();
        let signer = before.map_or(&self.root, |before| &before.key);
        let certificate = Certificate::verify(&reader.item()?, signer)?;
        if before.is_some_and(|before| before.subject != certificate.issuer) {
            return Err(Problem::Issuer);
        }
        Ok(certificate)
    }

    pub(crate) fn last(&self) -> Result<&Certificate, Error> {
        self.certificates.last().ok_or(Error::EmptyChain)
    }
}

pub(crate) fn check_size(size: usize) -> Result<(), Error> {
    if size > MAX_SIZE { Err(Error::TooLarge) } else { Ok(()) }
}
