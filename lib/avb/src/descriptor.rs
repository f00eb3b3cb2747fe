//! Descriptors: the records in which a vbmeta states digests, properties and kernel arguments.

use alloc::vec::Vec;
use core::iter;

use crate::layout::{CommandLineHeader, Cursor, DescriptorHeader, HashHeader, PropertyHeader};
use crate::layout::{DESCRIPTOR_ALIGNMENT, NO_SLOT_SUFFIX, tag};
use crate::{Error, HashAlgorithm, Hasher};

/// One descriptor of a verified vbmeta.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Descriptor<'a> {
    /// A key and a value.
    Property(Property<'a>),
    /// The digest of a whole image.
    Hash(HashDescriptor<'a>),
    /// Arguments for the kernel.
    CommandLine(CommandLine<'a>),
    /// The root of a dm-verity tree.
    #[non_exhaustive]
    HashTree {
        /// For [`HashTree::parse`](crate::HashTree::parse).
        body: &'a [u8],
    },
    /// A partition that has its own vbmeta, and the key that must sign that vbmeta.
    #[non_exhaustive]
    Chain {
        /// For [`Chain::parse`](crate::Chain::parse).
        body: &'a [u8],
    },
    /// A tag that AVB does not define.
    #[non_exhaustive]
    Unknown {},
}

impl<'a> Descriptor<'a> {
    /// The descriptors in `list`, in order. The iterator ends after the first error.
    pub(crate) fn read_all(list: &'a [u8]) -> impl Iterator<Item = Result<Self, Error>> {
        let mut cursor = Cursor { rest: list, name: "descriptor" };
        iter::from_fn(move || {
            let next = (!cursor.rest.is_empty()).then(|| Self::read(&mut cursor))?;
            Some(next.inspect_err(|_| cursor.rest = &[]))
        })
    }

    fn read(list: &mut Cursor<'a>) -> Result<Self, Error> {
        let header = list.read::<DescriptorHeader>()?;
        let rest = list.take(header.size)?;
        if !rest.len().is_multiple_of(DESCRIPTOR_ALIGNMENT) {
            return Err(Error::Malformed("size of a descriptor"));
        }
        Ok(match header.tag.get() {
            tag::PROPERTY => Self::Property(Property::read(rest)?),
            tag::HASH => Self::Hash(HashDescriptor::read(rest)?),
            tag::COMMAND_LINE => Self::CommandLine(CommandLine::read(rest)?),
            tag::HASH_TREE => Self::HashTree { body: rest },
            tag::CHAIN => Self::Chain { body: rest },
            _ => Self::Unknown {},
        })
    }
}

/// A property descriptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Property<'a> {
    /// The key, without its NUL.
    pub key: &'a [u8],
    /// The value, without its NUL.
    pub value: &'a [u8],
}

impl<'a> Property<'a> {
    fn read(rest: &'a [u8]) -> Result<Self, Error> {
        let mut body = Cursor { rest, name: "text of a property" };
        let header = body.read::<PropertyHeader>()?;
        let mut terminated = |size: u64| match (body.take(size)?, body.take(1u8)?) {
            (text, [0]) => Ok(text),
            _ => Err(Error::Malformed(body.name)),
        };
        let key = terminated(header.key_size.get())?;
        Ok(Self { key, value: terminated(header.value_size.get())? })
    }
}

/// A hash descriptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HashDescriptor<'a> {
    /// The name of the image that the digest covers, such as `boot`.
    pub partition: &'a [u8],
    /// How many bytes of the image the digest covers.
    pub image_size: u64,
    /// The hash algorithm of the digest.
    pub algorithm: HashAlgorithm,
    /// What is hashed before the image.
    pub salt: &'a [u8],
    /// The expected digest. It is empty where the device is meant to store one.
    pub digest: &'a [u8],
    /// Whether an A/B device adds its slot's suffix to the name.
    pub has_slots: bool,
}

impl<'a> HashDescriptor<'a> {
    fn read(rest: &'a [u8]) -> Result<Self, Error> {
        let mut body = Cursor { rest, name: "content of a hash descriptor" };
        let header = body.read::<HashHeader>()?;
        let name = header.algorithm.split(|&byte| byte == 0).next();
        let algorithm = HashAlgorithm::ALL.into_iter().find(|a| Some(a.name().as_bytes()) == name);
        let algorithm = algorithm.ok_or(Error::HashAlgorithm)?;
        let partition = body.take(header.partition_size)?;
        let salt = body.take(header.salt_size)?;
        let digest = body.take(header.digest_size)?;
        if ![0, algorithm.size()].contains(&digest.len()) {
            return Err(Error::Malformed("size of a digest"));
        }
        let (image_size, has_slots) =
            (header.image_size.get(), header.flags.get() & NO_SLOT_SUFFIX == 0);
        Ok(Self { partition, image_size, algorithm, salt, digest, has_slots })
    }

    /// Whether `image` starts with the signed bytes. Anything behind them is not covered.
    pub fn matches(&self, image: &[u8]) -> bool {
        Self::first_match(&[*self], image).is_some()
    }

    /// The index of the first candidate that `image` [matches](Self::matches). Adjacent candidates
    /// that differ only in name and digest share one pass over the image.
    pub fn first_match(candidates: &[Self], image: &[u8]) -> Option<usize> {
        let feed = |size: u64, hasher: &mut Hasher| {
            Cursor { rest: image, name: "image" }.take(size).map(|covered| hasher.update(covered))
        };
        Self::first_match_with(candidates, image.len() as u64, feed).ok()?
    }

    /// Like [`first_match`](Self::first_match), for an image of `size` bytes that is not in memory.
    /// For each pass, `feed` gets a count and a hasher, and must hash that many bytes from the
    /// image's start.
    pub fn first_match_with<E>(
        candidates: &[Self],
        size: u64,
        mut feed: impl FnMut(u64, &mut Hasher) -> Result<(), E>,
    ) -> Result<Option<usize>, E> {
        let (mut hashed, mut digest) = (None, Vec::new());
        for (index, candidate) in candidates.iter().enumerate() {
            if candidate.image_size > size {
                continue;
            }
            let recipe = (candidate.algorithm, candidate.salt, candidate.image_size);
            if hashed.replace(recipe) != Some(recipe) {
                let mut hasher = Hasher::new(candidate.algorithm, candidate.salt);
                feed(candidate.image_size, &mut hasher)?;
                digest = hasher.finish();
            }
            if digest == candidate.digest {
                return Ok(Some(index));
            }
        }
        Ok(None)
    }
}

/// A kernel command line descriptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CommandLine<'a> {
    /// The arguments: UTF-8, without a NUL.
    pub text: &'a str,
    flags: u32,
}

impl<'a> CommandLine<'a> {
    fn read(rest: &'a [u8]) -> Result<Self, Error> {
        let mut body = Cursor { rest, name: "text of a command line" };
        let header = body.read::<CommandLineHeader>()?;
        let text = str::from_utf8(body.take(header.size)?).ok().filter(|text| !text.contains('\0'));
        Ok(Self { text: text.ok_or(Error::Malformed(body.name))?, flags: header.flags.get() })
    }

    /// Whether the text is meant for a vbmeta with this value of
    /// [`hash_trees_disabled`](crate::Vbmeta::hash_trees_disabled).
    pub fn applies(&self, hash_trees_disabled: bool) -> bool {
        const ONLY_IF_ENABLED: u32 = 1;
        const ONLY_IF_DISABLED: u32 = 2;
        self.flags & if hash_trees_disabled { ONLY_IF_ENABLED } else { ONLY_IF_DISABLED } == 0
    }
}
