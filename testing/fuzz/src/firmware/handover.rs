//! DICE handovers, chains and keys, and a server's attestation of them.

use std::sync::LazyLock;

use bcc_handover::{
    Algorithm, Anchor, Chain, Guest, Handover, Mode, PublicKey, Stage, attest, instance_hash,
};
use ciborium::Value;
use ed25519_dalek::{Signer, SigningKey};
use test_support::vector;

use super::assert_printable;
use crate::input;

const CHALLENGE: &[u8] = b"challenge";
/// A handover's bytes before its chain.
const SECRETS: usize = 72;
const CONFIG: i64 = -4670548;

static ROOT: LazyLock<SigningKey> = LazyLock::new(|| SigningKey::from_bytes(&[5; 32]));

static STAGE: LazyLock<Stage> = LazyLock::new(|| {
    let mut guest = Guest::new(&[1; 32], b"signer");
    (guest.name, guest.rollback_index) = (Some("guest"), 3);
    guest.instance_hash = Some(instance_hash(&[2; 64]));
    guest.measure(&[3; 64])
});

/// Valid handovers to start from. The first is the one whose certificate is signed again.
static GENUINE: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let create = |algorithm| Handover::create(&[4; 32], algorithm, &STAGE).unwrap().to_vec();
    let created = [Algorithm::Ed25519, Algorithm::P256, Algorithm::P384].map(create);
    let stored = [
        "dice/ed25519-normal.next.bcc",
        "frozen/rotated-1.next.bcc",
        "dice/mldsa87-normal.bcc",
        "dice/mldsa-inside.bcc",
    ]
    .map(vector);
    created.into_iter().chain(stored).collect()
});
static VERIFIED: LazyLock<Vec<Handover<'_>>> =
    LazyLock::new(|| GENUINE.iter().map(|it| Handover::verify(it).unwrap()).collect());

/// One part is taken as it is. Three are a certificate's protected header, its payload and its
/// configuration, which a root of our own then signs.
pub fn run(data: &[u8]) -> bool {
    let bytes: Vec<u8> = match input::parts(data) {
        [_, [], _] => data.into(),
        [protected, payload, config] => sign(protected, payload, config),
    };
    let key = PublicKey::parse(&bytes).map_err(assert_printable);
    let key = key.inspect(|key| assert_eq!(PublicKey::parse(&key.to_cose()).as_ref(), Ok(key)));
    let chain = Chain::verify(&bytes).map_err(assert_printable).inspect(check);
    let handover = Handover::verify(&bytes).map_err(assert_printable).inspect(|handover| {
        check(handover.chain());
        if let Ok(next) = handover.derive(&Stage::new("next", 1, Mode::Normal)) {
            let next: Handover<'_> = Handover::verify(&next).unwrap();
            assert_eq!(next.certificates().split_last().unwrap().1, handover.certificates());
        }
    });
    key.is_ok() | chain.is_ok() | handover.is_ok()
}

fn check(chain: &Chain<'_>) {
    let mut kin = VERIFIED.iter().filter(|it| it.root_key() == chain.root_key()).peekable();
    let is_genuine = |it: &Handover<'_>| it.certificates().starts_with(chain.certificates());
    assert!(kin.peek().is_none() || kin.any(is_genuine), "it is forged");
    static ANSWER: LazyLock<Vec<u8>> = LazyLock::new(|| VERIFIED[0].answer(CHALLENGE));
    let (exported, anchor) = (chain.to_bytes(), Anchor::RootKey(chain.root_key().clone()));
    match attest(&exported, &anchor, &STAGE, CHALLENGE, &ANSWER) {
        Ok(chain) => {
            let (found, wanted) =
                (chain.certificates().last().unwrap(), &VERIFIED[0].certificates()[0]);
            assert_eq!((&found.key, &found.code), (&wanted.key, &wanted.code));
            assert_eq!((&found.authority, found.mode), (&wanted.authority, wanted.mode));
            assert_eq!(
                (&found.name, found.instance_hash()),
                (&wanted.name, wanted.instance_hash())
            );
        }
        Err(rejection) => {
            assert!(!matches!(rejection, bcc_handover::Rejection::Chain(_)), "{rejection}");
            assert!(!rejection.to_string().contains(char::is_control), "{rejection:?}");
        }
    }
}

fn encode(value: impl Into<Value>) -> Vec<u8> {
    let mut bytes: Vec<u8> = Vec::new();
    ciborium::into_writer(&value.into(), &mut bytes).unwrap();
    bytes
}

fn sign(protected: &[u8], payload: &[u8], config: &[u8]) -> Vec<u8> {
    let payload: Vec<u8> = [payload, &encode(config)].concat();
    let signed: Vec<Value> =
        vec!["Signature1".into(), protected.into(), b""[..].into(), payload[..].into()];
    let signature: [u8; 64] = ROOT.sign(&encode(signed)).to_bytes();
    let certificate: Vec<Value> =
        vec![protected.into(), Value::Map(vec![]), payload.into(), signature[..].into()];
    let root = [b"\xa3\x01\x01\x20\x06\x21\x58\x20", &ROOT.verifying_key().as_bytes()[..]].concat();
    [&GENUINE[0][..SECRETS], b"\x82", &root, &encode(certificate)].concat()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let decode = |bytes: &[u8]| ciborium::from_reader::<Value, _>(bytes).unwrap();
    let chain: Vec<Value> = decode(&GENUINE[0][SECRETS..]).into_array().unwrap();
    let field = |number: usize| chain[1].as_array().unwrap()[number].as_bytes().unwrap();
    // The payload ends where the configuration's value is to follow.
    let mut payload: Vec<(Value, Value)> = decode(field(2)).into_map().unwrap();
    payload.retain(|(key, _)| *key != CONFIG.into());
    payload.push((CONFIG.into(), Value::Null));
    let payload: Vec<u8> = encode(payload);

    let mut all: Vec<Vec<u8>> = GENUINE.clone();
    all.push(input::join(&[field(0), &payload[..payload.len() - 1], &STAGE.config]));
    all.extend(VERIFIED.iter().flat_map(|it| [it.root_key().to_cose(), it.chain().to_bytes()]));
    all
}
