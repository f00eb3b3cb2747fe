//! DICE handovers, and what is exported from them.

use anyhow::Result;
use bcc_handover::{Cdi, Certificate, Chain, Handover, KeyId, Mode, PublicKey};
use serde_json::{Value, json};

use super::{Secrets, introduce};

/// Whether the file starts as a handover does: as a small CBOR map whose first key is 1, 2 or 3.
pub fn looks_like_a_handover(file: &[u8]) -> bool {
    matches!(file, [0xa2..=0xb7 | 0xbf, 1..=3, ..]) || Handover::verify(file).is_ok()
}

pub(super) fn describe(file: &[u8], secrets: Secrets, facts: &mut Value) -> Result<()> {
    introduce(facts, "handover", "a boot stage's two secrets, and the chain that vouches for it");
    let handover = Handover::verify(file)?;
    facts["size"] = handover.size().into();
    facts["cdi_attest"] = secrets.show(handover.cdi_attest());
    facts["cdi_seal"] = secrets.show(handover.cdi_seal());
    if let seals @ [_, ..] = handover.retired_seals() {
        let describe = |&(key, seal): &(KeyId, &Cdi)| json!({ "key": key.to_string(), "cdi_seal": secrets.show(seal) });
        facts["retired_secrets"] = seals.iter().map(describe).collect();
    }
    describe_chain(handover.chain(), facts);
    Ok(())
}

pub fn chain(file: &[u8], facts: &mut Value) -> Result<()> {
    introduce(facts, "chain", "says what a device or a guest runs, to `bcc verify`; it is public");
    Chain::verify(file).map(|chain| describe_chain(&chain, facts)).map_err(Into::into)
}

/// `chain` is the one inside the request.
pub fn request(chain: &[u8], facts: &mut Value) -> Result<()> {
    let purpose = "has a chain for `bcc verify` and `bcc export`, which check nothing else of it";
    introduce(facts, "certificate request", purpose);
    Chain::verify(chain).map(|chain| describe_chain(&chain, facts)).map_err(Into::into)
}

pub fn root_key(file: &[u8], facts: &mut Value) -> Result<()> {
    introduce(facts, "root key", "names a device, as `bcc verify --root`; it is public");
    facts["root"] = key(&PublicKey::parse(file)?);
    Ok(())
}

pub fn describe_chain(chain: &Chain<'_>, facts: &mut Value) {
    facts["debug"] = chain.certificates().iter().any(|stage| stage.mode == Mode::Debug).into();
    facts["root"] = key(chain.root_key());
    facts["certificates"] = chain.certificates().iter().map(certificate).collect();
}

fn key(key: &PublicKey) -> Value {
    let algorithm = key.algorithm().to_string();
    json!({ "algorithm": algorithm, "id": key.id(), "bytes": hex::encode(key.to_bytes()) })
}

fn certificate(stage: &Certificate) -> Value {
    json!({
        "name": stage.name,
        "security_version": stage.security_version,
        "stored_indexes": stage.stored_indexes().map(|all| {
            all.into_iter().map(|(image, index)| json!({ "image": image, "index": index })).collect::<Vec<_>>()
        }),
        "mode": stage.mode.to_string(),
        "code": stage.code.as_ref().map(hex::encode),
        "authority": stage.authority.as_ref().map(hex::encode),
        "config": stage.config.as_ref().map(hex::encode),
        "profile": stage.profile,
        "issuer": stage.issuer,
        "subject": stage.subject,
        "key": key(&stage.key),
    })
}
