//! CBOR within limits. Every decode in this crate goes through here, and none through `coset`,
//! whose decoder nests 256 deep and again inside each protected header.

use alloc::vec::Vec;

use ciborium::{Value, de};
use ciborium_ll::{Decoder, Encoder, Header};

use crate::{MAX_ITEM_SIZE, MAX_NESTING, Problem};

/// A map key, with the name that an error gives it.
#[derive(Clone, Copy)]
pub(crate) struct Field(pub i64, pub &'static str);

impl Field {
    pub fn entry(self, value: impl Into<Value>) -> (Value, Value) {
        (self.0.into(), value.into())
    }
}

/// Walks the outer layers in place, so that no secret is copied and entries keep their bytes.
pub(crate) struct Reader<'a> {
    pub rest: &'a [u8],
}

impl<'a> Reader<'a> {
    pub fn header(&mut self) -> Result<Header, Problem> {
        Decoder::from(&mut self.rest).pull().map_err(|error| match error {
            ciborium_ll::Error::Io(_) => Problem::Truncated,
            ciborium_ll::Error::Syntax(_) => Problem::Syntax,
        })
    }

    /// Steps to the next member of an array or map that has `left` of them, or ends in a break.
    pub fn next_member(&mut self, left: &mut Option<usize>) -> bool {
        const BREAK: u8 = 0xff;
        match (left, self.rest) {
            (Some(0), _) => false,
            (Some(left), _) => {
                *left -= 1;
                true
            }
            (None, [BREAK, rest @ ..]) => {
                self.rest = rest;
                false
            }
            (None, _) => true,
        }
    }

    pub fn byte_array<const N: usize>(&mut self, field: Field) -> Result<&'a [u8; N], Problem> {
        if self.header()? != Header::Bytes(Some(N)) {
            return Err(Problem::Malformed(field.1));
        }
        let (bytes, rest) = self.rest.split_first_chunk().ok_or(Problem::Truncated)?;
        self.rest = rest;
        Ok(bytes)
    }

    pub fn item(&mut self) -> Result<Value, Problem> {
        let (mut window, beyond) = self.rest.split_at(self.rest.len().min(MAX_ITEM_SIZE));
        let value = de::from_reader_with_recursion_limit(&mut window, MAX_NESTING);
        let value = value.map_err(|error| match error {
            de::Error::Io(_) if beyond.is_empty() => Problem::Truncated,
            de::Error::Io(_) => Problem::TooLarge,
            de::Error::RecursionLimitExceeded => Problem::TooDeep,
            de::Error::Syntax(_) | de::Error::Semantic(..) => Problem::Syntax,
        })?;
        self.rest = &self.rest[self.rest.len() - window.len() - beyond.len()..];
        Ok(value)
    }

    /// The bytes read since `rest` was `start`.
    pub fn since(&self, start: &'a [u8]) -> &'a [u8] {
        &start[..start.len() - self.rest.len()]
    }
}

pub(crate) struct Map(Vec<(Value, Value)>);

impl Map {
    pub fn new(value: Value, name: &'static str) -> Result<Self, Problem> {
        value.into_map().map(Self).map_err(|_| Problem::Malformed(name))
    }

    /// Decodes a byte string that holds one map and nothing else.
    pub fn decode(bytes: &[u8], name: &'static str) -> Result<Self, Problem> {
        let mut reader = Reader { rest: bytes };
        let value = reader.item()?;
        if !reader.rest.is_empty() {
            return Err(Problem::Malformed(name));
        }
        Self::new(value, name)
    }

    /// The field's value. Two are an error: another reader might take the other one.
    pub fn value(&self, field: Field) -> Result<Option<&Value>, Problem> {
        let mut found = self.0.iter().filter(|(key, _)| integer(key) == Some(field.0));
        match (found.next(), found.next()) {
            (_, Some(_)) => Err(Problem::Duplicate(field.1)),
            (first, None) => Ok(first.map(|(_, value)| value)),
        }
    }

    pub fn optional<'a, T>(
        &'a self,
        field: Field,
        read: fn(&'a Value) -> Option<T>,
    ) -> Result<Option<T>, Problem> {
        self.value(field)?.map(|value| read(value).ok_or(Problem::Malformed(field.1))).transpose()
    }

    pub fn required<'a, T>(
        &'a self,
        field: Field,
        read: fn(&'a Value) -> Option<T>,
    ) -> Result<T, Problem> {
        self.optional(field, read)?.ok_or(Problem::Missing(field.1))
    }
}

pub(crate) fn integer(value: &Value) -> Option<i64> {
    value.as_integer()?.try_into().ok()
}

pub(crate) fn bytes(value: &Value) -> Option<&[u8]> {
    value.as_bytes().map(Vec::as_slice)
}

pub(crate) fn encode(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    // A `Value` always has an encoding, and writing to a `Vec` cannot fail.
    let _ = ciborium::into_writer(value, &mut bytes);
    bytes
}

pub(crate) fn push_header(out: &mut Vec<u8>, header: Header) {
    // Writing to a `Vec` cannot fail.
    let _ = Encoder::from(out).push(header);
}
