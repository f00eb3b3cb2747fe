//! Every field of every descriptor, for showing to a person. Unlike [`Descriptor`](crate::Descriptor),
//! a listing also has the fields that no verifier here uses, and the algorithms that none supports.

use alloc::vec;
use alloc::vec::Vec;

use zerocopy::big_endian::U32;

use crate::Error;
use crate::layout::{
    ChainHeader, CommandLineHeader, Cursor, DescriptorHeader, HashHeader, HashTreeHeader,
    PropertyHeader, tag,
};

/// The value of one field of a descriptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Field<'a> {
    Number(u64),
    /// It need not be UTF-8.
    Text(&'a [u8]),
    Bytes(&'a [u8]),
    /// A public key in AVB's format, which need not be well-formed.
    Key(&'a [u8]),
}

/// The fields of one descriptor by their names. The first is its `kind`.
pub type Listing<'a> = Vec<(&'static str, Field<'a>)>;

impl<'a> crate::Claims<'a> {
    /// Lists each descriptor, in order. The iterator ends after the first error.
    pub fn listings(&self) -> impl Iterator<Item = Result<Listing<'a>, Error>> + use<'a> {
        let mut list = Cursor { rest: self.descriptors, name: "descriptor" };
        core::iter::from_fn(move || {
            let next = (!list.rest.is_empty()).then(|| read(&mut list))?;
            Some(next.inspect_err(|_| list.rest = &[]))
        })
    }

    /// The oldest version of libavb that can verify the vbmeta, as its major and minor number.
    pub fn required_version(&self) -> (u32, u32) {
        (self.header.major.get(), self.header.minor.get())
    }
}

fn read<'a>(list: &mut Cursor<'a>) -> Result<Listing<'a>, Error> {
    use Field::{Bytes, Key, Number, Text};
    let word = |field: U32| Number(field.get().into());
    let padded =
        |field: &'a [u8; 32]| Text(field.split(|&byte| byte == 0).next().unwrap_or_default());
    let outer = list.read::<DescriptorHeader>()?;
    let mut body = Cursor { rest: list.take(outer.size)?, name: "content of a descriptor" };
    Ok(match outer.tag.get() {
        tag::PROPERTY => {
            let header = body.read::<PropertyHeader>()?;
            let (key, _nul) = (body.take(header.key_size)?, body.take(1u8)?);
            let value = body.take(header.value_size)?;
            vec![("kind", Text(b"property")), ("key", Text(key)), ("value", Text(value))]
        }
        tag::HASH => {
            let header = body.read::<HashHeader>()?;
            vec![
                ("kind", Text(b"hash")),
                ("name", Text(body.take(header.partition_size)?)),
                ("size", Number(header.image_size.get())),
                ("algorithm", padded(&header.algorithm)),
                ("salt", Bytes(body.take(header.salt_size)?)),
                ("digest", Bytes(body.take(header.digest_size)?)),
                ("flags", word(header.flags)),
            ]
        }
        tag::HASH_TREE => {
            let header = body.read::<HashTreeHeader>()?;
            vec![
                ("kind", Text(b"hash tree")),
                ("name", Text(body.take(header.partition_size)?)),
                ("size", Number(header.image_size.get())),
                ("version", word(header.version)),
                ("tree_offset", Number(header.tree.offset.get())),
                ("tree_size", Number(header.tree.size.get())),
                ("data_block_size", word(header.data_block_size)),
                ("hash_block_size", word(header.hash_block_size)),
                ("fec_roots", word(header.fec_roots)),
                ("fec_offset", Number(header.fec.offset.get())),
                ("fec_size", Number(header.fec.size.get())),
                ("algorithm", padded(&header.algorithm)),
                ("salt", Bytes(body.take(header.salt_size)?)),
                ("root_digest", Bytes(body.take(header.digest_size)?)),
                ("flags", word(header.flags)),
            ]
        }
        tag::COMMAND_LINE => {
            let header = body.read::<CommandLineHeader>()?;
            let text = Text(body.take(header.size)?);
            vec![("kind", Text(b"command line")), ("text", text), ("flags", word(header.flags))]
        }
        tag::CHAIN => {
            let header = body.read::<ChainHeader>()?;
            vec![
                ("kind", Text(b"chain")),
                ("name", Text(body.take(header.partition_size)?)),
                ("rollback_location", word(header.rollback_location)),
                ("key", Key(body.take(header.key_size)?)),
                ("flags", word(header.flags)),
            ]
        }
        tag => vec![("kind", Text(b"unknown")), ("tag", Number(tag)), ("bytes", Bytes(body.rest))],
    })
}
