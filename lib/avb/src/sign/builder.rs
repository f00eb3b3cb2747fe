//! Lays out a vbmeta and a footer as avbtool does.

use alloc::vec::Vec;

use zerocopy::{FromZeros, IntoBytes};

use super::{Error, SigningKey};
use crate::algorithm::Algorithm;
use crate::layout::{
    self, ChainHeader, CommandLineHeader, DescriptorHeader, HashHeader, HashTreeHeader, Header,
    PropertyHeader,
};
use crate::layout::{
    BLOCK_ALIGNMENT, DESCRIPTOR_ALIGNMENT, MAJOR_VERSION, NO_SLOT_SUFFIX, Span, tag,
};
use crate::{HashAlgorithm, HashTree, KeyKind, PublicKey, Unverified, rsa};

/// The header's release string. It holds no version, so that an upgrade of the signer does not
/// change what it writes.
const RELEASE: &[u8] = b"pvmfw";
const IMAGE_BLOCK_SIZE: usize = 4096;

/// Collects descriptors, in order, and signs them.
#[derive(Clone, Debug)]
pub struct Builder {
    hash: HashAlgorithm,
    rollback_index: u64,
    rollback_location: u32,
    flags: u32,
    descriptors: Vec<u8>,
}

impl Builder {
    /// Starts a vbmeta that uses `hash` for its hash descriptors, and for an RSA signature.
    pub fn new(hash: HashAlgorithm) -> Self {
        Self { hash, rollback_index: 0, rollback_location: 0, flags: 0, descriptors: Vec::new() }
    }

    /// Sets the rollback index.
    pub fn rollback_index(&mut self, index: u64) -> &mut Self {
        self.rollback_index = index;
        self
    }

    /// Says which of a device's stored indexes the rollback index belongs to.
    pub fn rollback_location(&mut self, location: u32) -> &mut Self {
        self.rollback_location = location;
        self
    }

    /// Sets the header's flags: 1 turns hash trees off, and 2 all verification. Only an unlocked
    /// device boots with either.
    pub fn flags(&mut self, flags: u32) -> &mut Self {
        self.flags = flags;
        self
    }

    /// Adds a chain descriptor, for a partition that has slots and whose vbmeta `key` signs.
    pub fn chain(&mut self, partition: &str, rollback_location: u32, key: &[u8]) -> &mut Self {
        let header = ChainHeader {
            rollback_location: rollback_location.into(),
            partition_size: size_field(partition.as_bytes()).into(),
            key_size: size_field(key).into(),
            ..ChainHeader::new_zeroed()
        };
        self.add(tag::CHAIN, &[header.as_bytes(), partition.as_bytes(), key])
    }

    /// Adds a hash tree descriptor.
    pub fn hash_tree(&mut self, tree: &HashTree<'_>) -> &mut Self {
        let header = HashTreeHeader {
            version: tree.version.into(),
            image_size: tree.image_size.into(),
            tree: Span { offset: tree.tree_offset.into(), size: tree.tree_size.into() },
            data_block_size: tree.data_block_size.into(),
            hash_block_size: tree.hash_block_size.into(),
            algorithm: zero_padded(tree.algorithm),
            partition_size: size_field(tree.partition).into(),
            salt_size: size_field(tree.salt).into(),
            digest_size: size_field(tree.root).into(),
            flags: if tree.has_slots { 0 } else { NO_SLOT_SUFFIX }.into(),
            ..HashTreeHeader::new_zeroed()
        };
        self.add(tag::HASH_TREE, &[header.as_bytes(), tree.partition, tree.salt, tree.root])
    }

    /// Adds a hash descriptor that covers all of `image`.
    pub fn hash(&mut self, partition: &str, salt: &[u8], image: &[u8]) -> &mut Self {
        self.digest(partition, salt, image.len() as u64, &self.hash.digest(salt, image))
    }

    /// Like [`hash`](Self::hash), for an image of `size` bytes that went through a
    /// [`Hasher`](crate::Hasher) with this builder's hash and this salt.
    pub fn digest(&mut self, partition: &str, salt: &[u8], size: u64, digest: &[u8]) -> &mut Self {
        let header = HashHeader {
            image_size: size.into(),
            algorithm: zero_padded(self.hash.name().as_bytes()),
            partition_size: size_field(partition.as_bytes()).into(),
            salt_size: size_field(salt).into(),
            digest_size: size_field(digest).into(),
            ..HashHeader::new_zeroed()
        };
        self.add(tag::HASH, &[header.as_bytes(), partition.as_bytes(), salt, digest])
    }

    /// Adds a property descriptor.
    pub fn property(&mut self, key: &str, value: &[u8]) -> &mut Self {
        let (key_size, value_size) = ((key.len() as u64).into(), (value.len() as u64).into());
        let header = PropertyHeader { key_size, value_size };
        self.add(tag::PROPERTY, &[header.as_bytes(), key.as_bytes(), &[0], value, &[0]])
    }

    /// Adds a command line descriptor.
    pub fn command_line(&mut self, text: &str) -> &mut Self {
        let header =
            CommandLineHeader { flags: 0.into(), size: size_field(text.as_bytes()).into() };
        self.add(tag::COMMAND_LINE, &[header.as_bytes(), text.as_bytes()])
    }

    fn add(&mut self, tag: u64, parts: &[&[u8]]) -> &mut Self {
        let body = padded(parts.concat(), DESCRIPTOR_ALIGNMENT);
        let header = DescriptorHeader { tag: tag.into(), size: (body.len() as u64).into() };
        self.descriptors.extend([header.as_bytes(), &body].concat());
        self
    }

    /// The signed vbmeta, which has been read back and verified.
    pub fn sign(&self, key: &SigningKey) -> Result<Vec<u8>, Error> {
        let public = PublicKey::parse(key.public_key())?;
        self.lay_out(public, |_, message| key.sign_message(self.hash, message))
    }

    /// Like [`sign`](Self::sign), with a private key that this process does not have. `sign` gets
    /// avbtool's name for the algorithm, and what avbtool gives a signing helper. For RSA that is a
    /// padded block, to return under raw RSA. For ML-DSA it is the message itself, to sign in the
    /// pure form with an empty context.
    pub fn sign_with<E: From<Error>>(
        &self,
        public: PublicKey<'_>,
        sign: impl FnOnce(&str, &[u8]) -> Result<Vec<u8>, E>,
    ) -> Result<Vec<u8>, E> {
        self.lay_out(public, |algorithm, message| {
            let digest = algorithm.hash.map(|hash| hash.digest(message, &[]));
            let block = digest.as_ref().map(|digest| rsa::pad(public.modulus(), self.hash, digest));
            let signature = sign(&algorithm.name(), block.as_deref().unwrap_or(message))?;
            let size = signature_size(public);
            match digest {
                _ if signature.len() != size => Err(Error::SignatureSize(signature.len(), size)),
                Some(digest) if public.verifies(self.hash, &digest, &signature) => Ok(signature),
                Some(_) => Err(Error::ForeignSignature),
                None if public.verifies_ml_dsa(message, &signature) => Ok(signature),
                None => Err(Error::ForeignMlDsaSignature),
            }
            .map_err(E::from)
        })
    }

    /// `sign` gets the header, followed by the auxiliary block.
    fn lay_out<E: From<Error>>(
        &self,
        public: PublicKey<'_>,
        sign: impl FnOnce(Algorithm, &[u8]) -> Result<Vec<u8>, E>,
    ) -> Result<Vec<u8>, E> {
        let key = public.kind();
        let algorithm = Algorithm { hash: key.is_rsa().then_some(self.hash), key };
        let mut known = (1..).map_while(|number| Some((number, Algorithm::numbered(number)?)));
        let found = known.find(|known| known.1 == algorithm);
        let (number, _) = found.ok_or(Error::Format(crate::Error::KeySize(public.bits())))?;

        let hash_size = algorithm.hash.map_or(0, HashAlgorithm::size);
        let signature_size = signature_size(public);
        let authentication_size = (hash_size + signature_size).next_multiple_of(BLOCK_ALIGNMENT);
        let (descriptors_size, key_size) = (self.descriptors.len(), public.as_bytes().len());
        let auxiliary = padded([&self.descriptors, public.as_bytes()].concat(), BLOCK_ALIGNMENT);
        let header = Header {
            magic: layout::VBMETA_MAGIC,
            major: MAJOR_VERSION.into(),
            minor: self.minor_version(key).into(),
            flags: self.flags.into(),
            rollback_location: self.rollback_location.into(),
            authentication_size: (authentication_size as u64).into(),
            auxiliary_size: (auxiliary.len() as u64).into(),
            algorithm: number.into(),
            hash: span(0, hash_size),
            signature: span(hash_size, signature_size),
            key: span(descriptors_size, key_size),
            key_metadata: span(descriptors_size + key_size, 0),
            descriptors: span(0, descriptors_size),
            rollback_index: self.rollback_index.into(),
            release: zero_padded(RELEASE),
            ..Header::new_zeroed()
        };

        let message = [header.as_bytes(), &auxiliary].concat();
        let digest = algorithm.hash.map(|hash| hash.digest(&message, &[])).unwrap_or_default();
        let signature = sign(algorithm, &message)?;
        let authentication = padded([digest, signature].concat(), BLOCK_ALIGNMENT);
        let vbmeta = [header.as_bytes(), &authentication, &auxiliary].concat();
        let read_back = || {
            let verified = Unverified::parse_any(&vbmeta)?.verify(public)?;
            verified.descriptors().try_for_each(|descriptor| descriptor.map(drop))
        };
        read_back().map_err(Error::Format)?;
        Ok(vbmeta)
    }

    /// Version 1.4 added ML-DSA, and 1.2 the rollback location, which an older reader would miss.
    fn minor_version(&self, key: KeyKind) -> u32 {
        match key {
            KeyKind::Rsa(_) if self.rollback_location == 0 => 0,
            KeyKind::Rsa(_) => 2,
            KeyKind::MlDsa65 | KeyKind::MlDsa87 => 4,
        }
    }
}

fn signature_size(key: PublicKey<'_>) -> usize {
    key.kind().level().map_or(key.modulus().len(), |level| level.signature_size())
}

/// Appends `vbmeta` at the next 4 KiB boundary of `image`, then a block that ends in the footer.
pub fn append_footer(image: &mut Vec<u8>, vbmeta: &[u8]) {
    let offset = image.len().next_multiple_of(IMAGE_BLOCK_SIZE);
    let footer = layout::Footer {
        magic: layout::FOOTER_MAGIC,
        major: MAJOR_VERSION.into(),
        original_size: (image.len() as u64).into(),
        vbmeta: span(offset, vbmeta.len()),
        ..layout::Footer::new_zeroed()
    };
    let end = (offset + vbmeta.len()).next_multiple_of(IMAGE_BLOCK_SIZE) + IMAGE_BLOCK_SIZE;
    image.reserve_exact(end - image.len());
    image.resize(offset, 0);
    image.extend_from_slice(vbmeta);
    image.resize(end - size_of::<layout::Footer>(), 0);
    image.extend_from_slice(footer.as_bytes());
}

fn span(offset: usize, size: usize) -> Span {
    Span { offset: (offset as u64).into(), size: (size as u64).into() }
}

/// The length for a 32-bit field. One that saturates makes the vbmeta too large, so `sign` refuses
/// it.
fn size_field(bytes: &[u8]) -> u32 {
    u32::try_from(bytes.len()).unwrap_or(u32::MAX)
}

fn padded(mut bytes: Vec<u8>, alignment: usize) -> Vec<u8> {
    bytes.resize(bytes.len().next_multiple_of(alignment), 0);
    bytes
}

fn zero_padded<const N: usize>(text: &[u8]) -> [u8; N] {
    core::array::from_fn(|i| text.get(i).copied().unwrap_or(0))
}
