//! A vbmeta's header and its two blocks, before and after the signature is checked.

use zerocopy::IntoBytes;

use crate::algorithm::Algorithm;
use crate::layout::{BLOCK_ALIGNMENT, Cursor, Header, MAJOR_VERSION, VBMETA_MAGIC};
use crate::{Descriptor, Error, HashAlgorithm, MAX_VBMETA_SIZE, PublicKey};

const MAX_MINOR_VERSION: u32 = 4;

/// The header at the start of `bytes`, its authentication block and its auxiliary block.
pub(crate) fn split(bytes: &[u8]) -> Result<(&Header, [&[u8]; 2]), Error> {
    let mut cursor = Cursor { rest: bytes, name: "vbmeta" };
    let header = cursor.read::<Header>().ok().filter(|header| header.magic == VBMETA_MAGIC);
    let header = header.ok_or(Error::NoVbmeta)?;
    let (major, minor) = (header.major.get(), header.minor.get());
    if major != MAJOR_VERSION || minor > MAX_MINOR_VERSION {
        return Err(Error::Version { part: "vbmeta", major, minor });
    }
    if header.release.last() != Some(&0) {
        return Err(Error::Malformed("release string"));
    }

    let blocks = [cursor.take(header.authentication_size)?, cursor.take(header.auxiliary_size)?];
    if bytes.len() - cursor.rest.len() > MAX_VBMETA_SIZE {
        return Err(Error::TooLarge);
    }
    if !blocks.iter().all(|block| block.len().is_multiple_of(BLOCK_ALIGNMENT)) {
        return Err(Error::Malformed("size of a vbmeta block"));
    }
    Ok((header, blocks))
}

/// A vbmeta whose parts are all in bounds. Anyone could have written it.
#[derive(Clone, Copy, Debug)]
pub struct Unverified<'a> {
    header: &'a Header,
    auxiliary: &'a [u8],
    hash: Option<HashAlgorithm>,
    digest: &'a [u8],
    signature: &'a [u8],
    key: PublicKey<'a>,
    descriptors: &'a [u8],
}

impl<'a> Unverified<'a> {
    /// Reads the vbmeta at the start of `bytes`, which must be signed with RSA.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let vbmeta = Self::read(bytes)?;
        if vbmeta.key.kind().is_rsa() { Ok(vbmeta) } else { Err(Error::RsaOnly) }
    }

    /// Reads the vbmeta at the start of `bytes`, which may be signed with RSA or with ML-DSA.
    /// Verifying the second takes about 180 KiB of stack.
    #[cfg(feature = "ml-dsa")]
    pub fn parse_any(bytes: &'a [u8]) -> Result<Self, Error> {
        Self::read(bytes)
    }

    fn read(bytes: &'a [u8]) -> Result<Self, Error> {
        let (header, [authentication, auxiliary]) = split(bytes)?;
        let algorithm = match header.algorithm.get() {
            0 => return Err(Error::Unsigned),
            id => Algorithm::numbered(id).ok_or(Error::Algorithm(id))?,
        };
        let key = PublicKey::parse(header.key.within(auxiliary, "key")?)?;
        if key.kind() != algorithm.key {
            return Err(Error::Malformed("key's size for the algorithm"));
        }
        if header.key_metadata.size != 0 {
            header.key_metadata.within(auxiliary, "key's metadata")?;
        }
        Ok(Self {
            header,
            auxiliary,
            hash: algorithm.hash,
            digest: header.hash.within(authentication, "hash")?,
            signature: header.signature.within(authentication, "signature")?,
            key,
            descriptors: header.descriptors.within(auxiliary, "list of descriptors")?,
        })
    }

    /// The key that claims to have signed.
    pub fn key(&self) -> PublicKey<'a> {
        self.key
    }

    /// Checks that `trusted` signed this vbmeta.
    pub fn verify(&self, trusted: PublicKey<'_>) -> Result<Vbmeta<'a>, Error> {
        if self.key.as_bytes() != trusted.as_bytes() {
            return Err(Error::WrongKey);
        }
        let header = self.header.as_bytes();
        let digest = self.hash.map(|hash| hash.digest(header, self.auxiliary)).unwrap_or_default();
        if digest != self.digest {
            return Err(Error::VbmetaHash);
        }
        let is_signed = match self.hash {
            Some(hash) => trusted.verifies(hash, &digest, self.signature),
            #[cfg(feature = "ml-dsa")]
            None => trusted.verifies_ml_dsa(&[header, self.auxiliary].concat(), self.signature),
            #[cfg(not(feature = "ml-dsa"))]
            None => false,
        };
        if !is_signed {
            return Err(Error::Signature);
        }
        Ok(Vbmeta { header: self.header, descriptors: self.descriptors })
    }
}

/// A vbmeta that the trusted key signed. The images that it describes are still unchecked.
#[derive(Clone, Copy, Debug)]
pub struct Vbmeta<'a> {
    header: &'a Header,
    descriptors: &'a [u8],
}

impl<'a> Vbmeta<'a> {
    /// The rollback index.
    pub fn rollback_index(&self) -> u64 {
        self.header.rollback_index.get()
    }

    /// Which of a device's stored indexes the rollback index belongs to.
    pub fn rollback_location(&self) -> u32 {
        self.header.rollback_location.get()
    }

    /// Whether the header asks that hash trees be ignored.
    pub fn hash_trees_disabled(&self) -> bool {
        self.header.flags.get() & 1 != 0
    }

    /// Whether the header asks that nothing be verified.
    pub fn verification_disabled(&self) -> bool {
        self.header.flags.get() & 2 != 0
    }

    /// The descriptors, in order. The iterator ends after the first error.
    pub fn descriptors(&self) -> impl Iterator<Item = Result<Descriptor<'a>, Error>> + use<'a> {
        Descriptor::read_all(self.descriptors)
    }
}
