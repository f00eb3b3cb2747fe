//! CBOR within limits, on `ciborium`'s low level.
//!
//! Nothing is decoded by `coset`, which nests 256 deep and again inside each protected header, nor
//! through serde, whose messages bring the formatting of floats into a firmware.

use alloc::string::String;
use alloc::vec::Vec;

use ciborium::Value;
use ciborium_ll::{Decoder, Encoder, Header, simple};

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
        let (window, beyond) = self.rest.split_at(self.rest.len().min(MAX_ITEM_SIZE));
        let mut inner = Reader { rest: window };
        let value = inner.value(MAX_NESTING).map_err(|problem| match problem {
            Problem::Truncated if !beyond.is_empty() => Problem::TooLarge,
            other => other,
        })?;
        self.rest.split_off(..inner.since(window).len()).ok_or(Problem::Truncated)?;
        Ok(value)
    }

    /// Each value takes at least a byte of input, so no claimed length can exhaust memory.
    fn value(&mut self, depth: usize) -> Result<Value, Problem> {
        let inner = |reader: &mut Self| reader.value(depth.checked_sub(1).ok_or(Problem::TooDeep)?);
        Ok(match self.header()? {
            Header::Positive(number) => number.into(),
            Header::Negative(number) => {
                Value::Integer((-1 - i128::from(number)).try_into().or(Err(Problem::Syntax))?)
            }
            Header::Bytes(size) => Value::Bytes(self.string(size, Header::Bytes)?),
            Header::Text(size) => Value::Text(
                String::from_utf8(self.string(size, Header::Text)?).or(Err(Problem::Syntax))?,
            ),
            Header::Array(mut left) => {
                let mut members = Vec::new();
                while self.next_member(&mut left) {
                    members.push(inner(self)?);
                }
                Value::Array(members)
            }
            Header::Map(mut left) => {
                let mut members = Vec::new();
                while self.next_member(&mut left) {
                    members.push((inner(self)?, inner(self)?));
                }
                Value::Map(members)
            }
            Header::Tag(tag) => Value::Tag(tag, inner(self)?.into()),
            Header::Float(number) => Value::Float(number),
            Header::Simple(flag @ (simple::FALSE | simple::TRUE)) => {
                Value::Bool(flag == simple::TRUE)
            }
            Header::Simple(_) => Value::Null,
            Header::Break => return Err(Problem::Syntax),
        })
    }

    /// The content of a string of this `kind`. Without a size, it comes in pieces that have one.
    fn string(
        &mut self,
        size: Option<usize>,
        kind: fn(Option<usize>) -> Header,
    ) -> Result<Vec<u8>, Problem> {
        if let Some(size) = size {
            return self.rest.split_off(..size).map(Vec::from).ok_or(Problem::Truncated);
        }
        let mut content = Vec::new();
        while self.next_member(&mut None) {
            match self.header()? {
                header @ (Header::Bytes(size @ Some(_)) | Header::Text(size @ Some(_)))
                    if header == kind(size) =>
                {
                    content.extend(self.string(size, kind)?);
                }
                _ => return Err(Problem::Syntax),
            }
        }
        Ok(content)
    }

    /// The bytes read since `rest` was `start`.
    pub fn since(&self, start: &'a [u8]) -> &'a [u8] {
        &start[..start.len().saturating_sub(self.rest.len())]
    }
}

#[derive(PartialEq)]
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

    pub fn without(mut self, field: Field) -> Self {
        self.0.retain(|(key, _)| integer(key) != Some(field.0));
        self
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

#[cfg(test)]
mod tests {
    use super::*;

    /// Bytes that are mostly small headers, so that many of them are CBOR.
    #[test]
    fn what_is_decoded_is_what_ciborium_decodes() {
        let mut rng = fastrand::Rng::with_seed(5);
        let mut agreed = 0;
        for _ in 0..200_000 {
            let mut byte =
                || rng.u8(..8) << 5 | rng.choice([0, 0, 1, 1, 2, 20, 22, 24, 31]).unwrap();
            let bytes: Vec<u8> = (0..12).map(|_| byte()).collect();
            let (mut ours, mut theirs) = (Reader { rest: &bytes }, &bytes[..]);
            let reference: Result<Value, _> = ciborium::from_reader(&mut theirs);
            // ciborium folds tag 2 into a number, and knows fewer simple values.
            if bytes.iter().any(|byte| [0xc2, 0xd8, 0xe0, 0xe1, 0xe2, 0xf8].contains(byte)) {
                continue;
            }
            match (ours.item(), reference) {
                (Ok(value), Ok(reference)) => {
                    assert_eq!((value, ours.rest), (reference, theirs), "{bytes:x?}");
                    agreed += 1;
                }
                (Ok(value), Err(_)) => panic!("{bytes:x?} is not {value:?}"),
                // It also takes pieces of a string that have pieces themselves.
                (Err(_), Ok(_)) => assert!(
                    bytes.iter().filter(|b| [0x5f, 0x7f].contains(b)).count() > 1,
                    "{bytes:x?}"
                ),
                (Err(_), Err(_)) => {}
            }
        }
        assert!(agreed > 20_000, "{agreed}");
    }
}
