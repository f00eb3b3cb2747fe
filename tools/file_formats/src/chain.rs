//! DICE chains: in a handover, exported from one, or in a certificate request.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use bcc_handover::{Anchor, Chain, Error, Handover, PublicKey};
use files::content::{Content, cbor};
use files::{Kind, entry, spelling, without_bom};
use serde_json::{Deserializer, Value};
use zeroize::Zeroizing;

type Bytes = Zeroizing<Vec<u8>>;

/// The bytes of a handover, a chain, a root key or a signature, however the file spells them. Of a
/// certificate request, that is its chain.
pub fn read(kind: Kind, argument: &Path) -> Result<Bytes> {
    let path = entry::split(argument).0;
    let chosen = choose(kind.read_secret(path)?, argument).with_context(|| kind.describe(path))?;
    Ok(out_of_requests(vec![chosen], path).remove(0))
}

/// Like [`read`], but gives each entry of a file that has several, unless `argument` names one.
pub fn read_all(kind: Kind, argument: &Path) -> Result<Vec<Bytes>> {
    if entry::split(argument).1.is_some() {
        return Ok(vec![read(kind, argument)?]);
    }
    let all = entries(kind.read_secret(argument)?).and_then(|(all, _)| all.into_iter().collect());
    Ok(out_of_requests(all.with_context(|| kind.describe(argument))?, argument))
}

/// The entry of `file` that `argument` names.
pub fn choose(file: Bytes, argument: &Path) -> Result<Bytes> {
    let (all, what) = entries(file)?;
    entry::choose(argument, all, what)?
}

fn out_of_requests(all: Vec<Bytes>, path: &Path) -> Vec<Bytes> {
    if all.iter().any(|it| cbor::chain_in_request(it).is_some()) {
        note!(
            "{} is a certificate request; its chain is read, and the rest is not checked",
            path.display()
        );
    }
    let chain = |it: Bytes| cbor::chain_in_request(&it).map(Vec::from).map_or(it, Zeroizing::new);
    all.into_iter().map(chain).collect()
}

/// Each entry of a file, and the plural for them. One that is damaged keeps its place.
fn entries(file: Bytes) -> Result<(Vec<Result<Bytes>>, &'static str)> {
    let text = without_bom(&file);
    if let Some(json) = str::from_utf8(&text).ok().filter(|it| it.contains("\"csr\"")) {
        return Ok((requests(json)?, "certificate requests"));
    }
    let all = joined(spelling::decode(&file).unwrap_or(file))?;
    Ok((all.into_iter().map(Ok).collect(), "entries"))
}

/// The requests in the JSON of Android's `rkp_factory_extraction_tool`, which has one object for each.
fn requests(json: &str) -> Result<Vec<Result<Bytes>>> {
    let request = |(number, record): (usize, serde_json::Result<Value>)| {
        let record = record.context("it has more than the JSON of certificate requests")?;
        let bytes = record["csr"].as_str().and_then(spelling::from_base64);
        Ok(bytes.ok_or_else(|| anyhow!("its record {number} has no certificate request")))
    };
    Deserializer::from_str(json).into_iter().enumerate().map(request).collect()
}

/// Splits handovers, chains, keys and requests that are joined end to end, with or without padding.
/// A file that does not start with a whole one is left to its reader.
fn joined(file: Bytes) -> Result<Vec<Bytes>> {
    let (mut all, mut rest) = (Vec::new(), &file[..]);
    while let Some((item, behind)) = item_size(rest).and_then(|size| rest.split_at_checked(size)) {
        all.push(Zeroizing::new(item.into()));
        rest = &behind[behind.iter().take_while(|it| cbor::is_gap(**it)).count()..];
    }
    if all.is_empty() {
        return Ok(vec![file]);
    }
    if !rest.is_empty() {
        refuse!(
            InputLeftOut,
            "its last {} bytes are no whole handover, chain or key, and would be left out; get the \
             file again",
            rest.len()
        )?;
    }
    Ok(all)
}

fn item_size(bytes: &[u8]) -> Option<usize> {
    if cbor::is_handover(bytes) {
        return Handover::verify(bytes).ok().map(|it| it.size());
    }
    let is_public = cbor::is_chain(bytes) || cbor::chain_in_request(bytes).is_some();
    (is_public || PublicKey::parse(bytes).is_ok()).then(|| cbor::item_size(bytes))?
}

/// A better error than the reader's, if the file, however it is spelled, is not what is wanted.
pub fn explain(
    kind: Kind,
    argument: &Path,
    want: files::Want,
    error: anyhow::Error,
) -> anyhow::Error {
    let path = entry::split(argument).0;
    // A pipe cannot be read a second time.
    let file = path.is_file().then(|| kind.read_secret(path).ok()).flatten();
    let content = match file.map(|file| choose(file, argument)) {
        Some(Ok(bytes)) => Some(Content::of(&bytes)),
        Some(Err(_)) => None,
        None => Content::at(path),
    };
    want.explain(&kind.describe(path), content, error)
}

/// Whether the file is a CBOR array, and so not a handover.
pub fn is_exported(file: &[u8]) -> bool {
    matches!(file, [0x80..=0x9f, ..])
}

pub fn parse(file: &[u8]) -> Result<Chain<'_>, Error> {
    if is_exported(file) {
        Chain::verify(file)
    } else {
        Ok(Handover::verify(file)?.chain().clone())
    }
}

/// Parses what a verifier trusts: a root key, or a device's chain, exported or in a handover.
pub fn parse_anchor(file: &[u8]) -> Result<Anchor<'_>, Error> {
    match (PublicKey::parse(file), parse(file)) {
        (Ok(key), _) => Ok(Anchor::RootKey(key)),
        (_, Ok(chain)) => Ok(Anchor::Device(chain)),
        (_, Err(error)) if is_exported(file) => Err(error),
        (Err(error), _) => Err(error),
    }
}
