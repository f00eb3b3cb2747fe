//! The evidence in a request, as a record of the IETF's Conceptual Message Wrapper (CMW).

use ciborium::Value;

use crate::{Claims, parts};

const MEDIA_TYPE: &str = "application/vnd.pvmfw.evidence.v1+cbor";
/// The bit by which a record says that it holds evidence.
const IS_EVIDENCE: u8 = 1 << 2;
/// More than an array with a map of text needs.
const MAX_NESTING: usize = 4;

/// What a request says. Nothing in it is checked yet.
#[derive(Clone, Debug)]
pub(crate) struct Evidence {
    pub chain: Vec<u8>,
    pub challenge: Vec<u8>,
    pub claims: Claims,
    pub signature: Vec<u8>,
}

/// What the guest's last stage signs, behind the prefix that `bcc_handover` adds.
pub(crate) fn statement(challenge: &[u8], key: &[u8], claims: &Claims) -> Vec<u8> {
    let claims = claims.iter().flat_map(|(name, value)| [name.as_bytes(), value.as_bytes()]);
    parts::join([challenge, key].into_iter().chain(claims))
}

impl Evidence {
    pub fn to_record(&self) -> Vec<u8> {
        let claims = self.claims.iter().map(|(name, value)| (name.into(), value.into()));
        let fields: Vec<Value> = vec![
            self.chain[..].into(),
            self.challenge[..].into(),
            Value::Map(claims.collect()),
            self.signature[..].into(),
        ];
        encode(vec![MEDIA_TYPE.into(), encode(fields).into(), IS_EVIDENCE.into()])
    }

    /// Takes only the one encoding that [`to_record`](Self::to_record) writes, so that no other
    /// reader can find other values in the same bytes.
    pub fn from_record(record: &[u8]) -> Result<Self, String> {
        use Value::{Bytes, Map, Text};
        const SHAPE: &str = "its evidence is not in the documented form";

        let [Text(media_type), Bytes(fields), _] = decode(record).ok_or(SHAPE)? else {
            return Err(SHAPE.into());
        };
        if media_type != MEDIA_TYPE {
            return Err(format!("its evidence is not of the type {MEDIA_TYPE}"));
        }
        let [Bytes(chain), Bytes(challenge), Map(pairs), Bytes(signature)] =
            decode(&fields).ok_or(SHAPE)?
        else {
            return Err(SHAPE.into());
        };
        let mut claims = Claims::default();
        for (name, value) in &pairs {
            let (name, value) = name.as_text().zip(value.as_text()).ok_or(SHAPE)?;
            claims.insert(name, value).map_err(|error| error.to_string())?;
        }
        let evidence = Self { chain, challenge, claims, signature };
        if evidence.to_record() == record { Ok(evidence) } else { Err(SHAPE.into()) }
    }
}

fn encode(members: Vec<Value>) -> Vec<u8> {
    let mut bytes: Vec<u8> = Vec::new();
    ciborium::into_writer(&Value::Array(members), &mut bytes).expect("a Vec takes every write");
    bytes
}

fn decode<const N: usize>(bytes: &[u8]) -> Option<[Value; N]> {
    let value: Value = ciborium::de::from_reader_with_recursion_limit(bytes, MAX_NESTING).ok()?;
    value.into_array().ok()?.try_into().ok()
}
