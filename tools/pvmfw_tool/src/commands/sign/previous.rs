//! What an earlier signature held that the new one lacks.

use avb::Descriptor;
use avb::sign::Claims;
use files::key::fingerprint;
use terminal::text;

/// Warns of each statement of the `old` vbmeta that the `new` one lacks, and returns those
/// statements.
pub fn report(old: Option<&[u8]>, new: &[u8], has_keep: bool) -> Vec<String> {
    let Some(old) = old else { return Vec::new() };
    note!("the kernel was signed already, and is signed afresh");
    let (mut lost, kept) = (statements(old), statements(new));
    lost.retain(|statement| !kept.contains(statement));
    lost.iter().for_each(|what| warning!("the new signature lacks what the old one had: {what}"));
    if !has_keep && lost.iter().any(|what| !what.starts_with("key ")) {
        note!("--keep carries the old signature's settings over");
    }
    lost
}

/// What a vbmeta states, in words: its key, its numbers that are not 0, and its descriptors.
fn statements(vbmeta: &[u8]) -> Vec<String> {
    let claims = match Claims::parse(vbmeta) {
        Ok(claims) => claims,
        Err(error) => return vec![format!("something that cannot be read ({error})")],
    };
    let key = claims.key().and_then(|key| fingerprint(key.as_bytes()).ok());
    let (index, location) = claims.rollback();
    let numbers = [
        ("rollback index", index),
        ("rollback location", location.into()),
        ("flags", claims.flags().into()),
    ];
    let numbers = numbers.into_iter().filter(|(_, number)| *number != 0);
    let descriptors = claims.descriptors().map(|descriptor| match descriptor {
        Ok(Descriptor::Hash(hash)) => format!("a digest of {}", text(hash.partition)),
        Ok(Descriptor::Property(it)) => format!("the property {}:{}", text(it.key), text(it.value)),
        Ok(Descriptor::CommandLine(line)) => format!("the command line \"{}\"", line.text),
        Ok(Descriptor::HashTree { .. }) => "a hash tree descriptor".into(),
        Ok(Descriptor::Chain { .. }) => "a chain descriptor".into(),
        Ok(_) => "a descriptor of an unknown kind".into(),
        Err(error) => format!("a descriptor that cannot be read ({error})"),
    });
    (key.map(|key| format!("key {key}")).into_iter())
        .chain(numbers.map(|(name, number)| format!("{name} {number}")))
        .chain(descriptors)
        .collect()
}
