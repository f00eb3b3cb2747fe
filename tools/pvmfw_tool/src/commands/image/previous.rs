//! What an earlier image had that the new one lacks: the image of `--firmware`, and the one that the
//! output is about to replace.

use std::io::Read;
use std::path::Path;

use avb::PublicKey;
use config_header::{Config, Entry, ReservedBlob, RollbackPolicy, read_keys};
use file_formats::android::Boot;
use files::IMAGE;
use pvmfw_core::Slot;
use terminal::{Code, Concerns};
use zeroize::Zeroizing;

use super::contents::split;
use crate::hazards::image::extra_keys;
use crate::hazards::secrets::{pinned_key, pins};

/// A setting in words, with the code under which dropping it is refused. One without a code is
/// replaced by a flag, or is missed at the first boot, with no harm done.
type Loss = (Option<Code>, String);

/// Compares the `new` image with the one at the output's `path`, if that is one.
pub fn compare_output(path: &Path, new: &[u8], found: &mut Concerns) {
    let Ok((file, size)) = files::disk::open(path) else { return };
    // A partition has a page before its firmware.
    let size = size.min(IMAGE.limit() + linker::PAGE_SIZE);
    let mut old = Zeroizing::new(Vec::with_capacity(size as usize));
    if file.take(size).read_to_end(&mut old).is_ok() {
        let old = Boot::parse(&old).map_or(&old[..], |boot| boot.kernel);
        compare(path, old, new, found);
        if let Some(key) = abandoned_key(old, new) {
            let message = format!(
                "{} trusts key {key}, which the new image would neither trust nor retire, so its \
                 guests' data would not open; give it as --retired-key",
                path.display()
            );
            found.danger(Code::DropsRetiredKey, message);
        }
    }
}

/// The old image's key, if the new one is for the same device and knows nothing of that key.
fn abandoned_key(old: &[u8], new: &[u8]) -> Option<String> {
    let (old, new) = (split(old).ok()?, split(new).ok()?);
    let [before, after] = [old.1, new.1].map(|it| Config::parse(it).ok());
    let is_same_device =
        before.as_ref().map(Config::handover) == after.as_ref().map(Config::handover);
    let (key, slot) =
        (PublicKey::parse(Slot::read(old.0).ok()?.key).ok()?, Slot::read(new.0).ok()?);
    let extra = after.as_ref().map(extra_keys).unwrap_or_default();
    (is_same_device && !knows(&slot, key) && !extra.contains(&key.as_bytes())).then(|| key.id())
}

fn knows(slot: &Slot<'_>, key: PublicKey<'_>) -> bool {
    slot.key == key.as_bytes() || slot.retired_keys.iter().any(|it| it.matches(key))
}

/// Refuses to drop a setting of the `old` image, which came from `path`. Returns all that the `new`
/// one lacks, in words.
pub fn compare(path: &Path, old: &[u8], new: &[u8], found: &mut Concerns) -> Vec<String> {
    let (Ok(old), Ok(new)) = (split(old), split(new)) else { return Vec::new() };
    let losses = [of_slot(old.0, new.0), of_config(old.1, new.1), of_pins(old, new)].concat();
    for (code, harm) in [
        (Code::DropsMinimum, "so revoked releases would boot again"),
        (Code::DropsRetiredKey, "so data that has not moved from that key would not open"),
        (Code::DropsSetting, "which guests may depend on"),
    ] {
        let dropped = losses.iter().filter(|it| it.0 == Some(code)).map(|it| it.1.as_str());
        let (dropped, path) = (dropped.collect::<Vec<_>>().join(", "), path.display());
        if !dropped.is_empty() {
            found.danger(
                code,
                format!(
                    "the new image would lack what {path} has: {dropped}, {harm}; give each \
                     setting again, as `inspect` shows them"
                ),
            );
        }
    }
    losses.into_iter().map(|(_, what)| what).collect()
}

/// A key that is now retired is not lost, nor is a minimum that was raised.
fn of_slot(old: &[u8], new: &[u8]) -> Vec<Loss> {
    let Ok(old) = Slot::read(old) else { return Vec::new() };
    let Ok(key) = PublicKey::parse(old.key) else { return Vec::new() };
    // Another's firmware has no slot, and so none of the settings.
    let new = Slot::read(new).unwrap_or(Slot::new(old.platform, old.key));
    let (minimum, lowers) = (old.min_rollback_index, Some(Code::DropsMinimum));
    let single = [
        (!knows(&new, key)).then(|| (None, format!("key {}", key.id()))),
        (old.platform != new.platform).then(|| (None, format!("--platform {}", old.platform))),
        (new.min_rollback_index < minimum)
            .then(|| (lowers, format!("--min-rollback-index {minimum}"))),
        (old.rkp_rollback_index.filter(|&index| new.rkp_rollback_index < Some(index)))
            .map(|index| (lowers, format!("--rkp-rollback-index {index}"))),
    ];
    let least = |name| new.named_minimums.of(name).max(new.min_rollback_index);
    let named = old.named_minimums.iter().filter(|&(name, index)| least(name) < index);
    let retired = old.retired_keys.iter().filter(|key| !new.retired_keys.contains(key));
    (single.into_iter().flatten())
        .chain(named.map(|(name, index)| (lowers, format!("--min-rollback-index {name}:{index}"))))
        .chain(
            retired.map(|it| (Some(Code::DropsRetiredKey), format!("--retired-key {}", it.id()))),
        )
        .collect()
}

fn of_config(old: &[u8], new: &[u8]) -> Vec<Loss> {
    let (Ok(old), Ok(new)) = (Config::parse(old), Config::parse(new)) else { return Vec::new() };
    let mut losses = Vec::new();
    for &entry in Entry::ALL {
        let drops = Some(Code::DropsSetting);
        match (entry, old.get(entry), new.get(entry)) {
            (_, before, after) if before == after => {}
            (Entry::Handover, ..) => losses.push((None, format!("its {entry}"))),
            (Entry::RollbackPolicies, ..) => {}
            (_, Some(_), None) => losses.push((drops, format!("its {entry}"))),
            (_, Some(before), Some(after)) => {
                let (mut gone, kept) = (records(entry, before), records(entry, after));
                gone.retain(|record| !kept.contains(record));
                losses.extend(gone.into_iter().map(|record| (drops, record)));
            }
            _ => {}
        }
    }
    losses
}

/// A pin that is gone, or has another key, takes its guest's secret with it. One that is lower admits
/// an older release. Each image is its firmware and its config data.
fn of_pins(old: (&[u8], &[u8]), new: (&[u8], &[u8])) -> Vec<Loss> {
    let keyed = |(binary, config)| {
        let config = Config::parse(config).ok()?;
        let own_key = Slot::read(binary).map(|slot| slot.key).unwrap_or_default();
        let key = |pin: &RollbackPolicy<'_>| pinned_key(pin, own_key, &config);
        Some(pins(&config).into_iter().map(|pin| (key(&pin), pin)).collect::<Vec<_>>())
    };
    let (Some(old), Some(new)) = (keyed(old), keyed(new)) else { return Vec::new() };
    // A name that is forbidden has the highest index.
    let index = |pin: &RollbackPolicy<'_>| pin.rollback_index.unwrap_or(u64::MAX);
    let loss = |(key, pin): &(_, RollbackPolicy<'_>)| {
        let (code, what) = match new.iter().find(|(_, other)| other.name == pin.name) {
            None => (Code::DropsSetting, ""),
            Some((_, other)) if index(other) < index(pin) => (Code::DropsMinimum, ""),
            Some((other_key, other)) if other_key != key && other.rollback_index.is_some() => {
                (Code::DropsSetting, "the key of ")
            }
            Some(_) => return None,
        };
        let index = pin.rollback_index.map_or("forbidden".into(), |it| it.to_string());
        Some((Some(code), format!("{what}--rollback-policy {}:{index}", pin.name)))
    };
    old.iter().filter_map(loss).collect()
}

/// The records of an entry that is a table, in words.
fn records(entry: Entry, blob: &[u8]) -> Vec<String> {
    match entry {
        Entry::ReservedMemory => (ReservedBlob::read_all(blob).into_iter().flatten())
            .map(|it| format!("--reserved-memory {}:{}", it.name, it.compatible))
            .collect(),
        Entry::Keys => (read_keys(blob).into_iter().flatten().flat_map(PublicKey::parse))
            .map(|key| format!("--extra-key {}", key.id()))
            .collect(),
        _ => Vec::new(),
    }
}
