//! A vbmeta, alone or in a footer.

use anyhow::{Result, ensure};
use avb::sign::{Claims, Field, Listing};
use avb::{Descriptor, Unverified};
use files::key;
use files::signed::Signed;
use serde_json::Value;
use terminal::text;

use super::introduce;

pub fn bare(file: &[u8], facts: &mut Value) -> Result<()> {
    introduce(facts, "vbmeta", "signs other images; a guest has its own in a footer");
    describe(file, facts).map(drop)
}

/// Describes a vbmeta. Returns its own key, and fails unless that key signed it.
pub fn describe<'a>(bytes: &'a [u8], facts: &mut Value) -> Result<&'a [u8]> {
    let claims = Claims::parse(bytes)?;
    let ((index, location), (major, minor)) = (claims.rollback(), claims.required_version());
    facts["algorithm"] = claims.algorithm().into();
    facts["key"] = claims.key().map(|key| key::show(key.as_bytes())).transpose()?.into();
    facts["key_metadata"] = hex::encode(claims.key_metadata()).into();
    facts["rollback_index"] = index.into();
    facts["rollback_location"] = location.into();
    facts["flags"] = claims.flags().into();
    facts["release"] = text(claims.release()).into();
    facts["required_version"] = format!("{major}.{minor}").into();
    facts["descriptors"] = claims.listings().map_while(Result::ok).map(descriptor).collect();

    facts["signature"] = "does not hold".into();
    let unverified = Unverified::parse_any(bytes)?;
    unverified.verify(unverified.key())?;
    facts["signature"] = "holds under its own key, which need not be one to trust".into();
    claims.listings().try_for_each(|listing| listing.map(drop))?;
    Ok(unverified.key().as_bytes())
}

/// Describes the vbmeta in the footer of a device's partition. It need not be signed, since the
/// device's top vbmeta may have the same descriptors.
pub fn of_partition(bytes: &[u8], facts: &mut Value) -> Result<()> {
    match describe(bytes, facts) {
        Err(error) if error.downcast_ref() == Some(&avb::Error::Unsigned) => {
            facts["signature"] = "none; a device trusts it only through another vbmeta".into();
            Ok(())
        }
        result => result.map(drop),
    }
}

/// Describes the footer of a partition as `facts["footer"]`, and holds the file against its digest.
pub fn footer(file: &[u8], facts: &mut Value) -> Result<()> {
    facts["footer"] = Value::Null;
    let Some(signed) = Signed::find(file)? else { return Ok(()) };
    of_partition(signed.footer.vbmeta(), &mut facts["footer"])?;
    check_digest(&signed)
}

/// Fails if the vbmeta has digests of a kind that we can compute, and the file matches none.
pub fn check_digest(signed: &Signed<'_>) -> Result<()> {
    if let Some(why) = signed.misplaced() {
        warning!(MayNotBoot, "{why}");
    }
    let covers = |it| matches!(it, Ok(Descriptor::Hash(hash)) if hash.matches(signed.image));
    ensure!(
        signed.descriptor().is_none_or(|it| it.digest.is_empty())
            || Claims::parse(signed.footer.vbmeta())?.descriptors().any(covers),
        "it does not match its digest"
    );
    Ok(())
}

/// The name of the image that a footer's vbmeta is about, with whether a hash tree covers it.
pub fn subject(vbmeta: &[u8]) -> Option<(String, bool)> {
    Claims::parse(vbmeta).ok()?.listings().map_while(Result::ok).find_map(|it| match it[..] {
        [(_, Field::Text(kind @ (b"hash" | b"hash tree"))), (_, Field::Text(name)), ..] => {
            Some((text(name), kind != b"hash"))
        }
        _ => None,
    })
}

fn descriptor(listing: Listing<'_>) -> Value {
    let value = |field| match field {
        Field::Number(number) => Value::from(number),
        Field::Text(bytes) => text(bytes).into(),
        Field::Bytes(bytes) => hex::encode(bytes).into(),
        Field::Key(bytes) => key::show(bytes).unwrap_or_else(|_| hex::encode(bytes)).into(),
    };
    Value::Object(listing.into_iter().map(|(name, field)| (name.into(), value(field))).collect())
}
