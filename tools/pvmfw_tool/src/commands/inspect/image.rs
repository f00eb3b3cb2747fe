//! The firmware and its config data.

use anyhow::{Context, Result, ensure};
use config_header::{Config, Entry, ReservedBlob, RollbackPolicy};
use files::key;
use pvmfw_core::{Slot, SlotError};
use serde_json::{Value, json};

use super::{Secrets, handover, introduce, tree};
use crate::commands::image::{contents, describe_slot};

/// Whether config data stands behind a firmware that is not ours.
pub fn is_foreign_firmware(file: &[u8]) -> bool {
    contents::split(file).is_ok_and(|(_, config)| !config.is_empty())
}

pub(super) fn firmware(file: &[u8], secrets: Secrets, facts: &mut Value) -> Result<()> {
    introduce(facts, "firmware", "pvmfw.bin alone; a loader or `pack` appends the config data");
    let (binary, data) = contents::split(file)?;
    let is_packed = data.iter().any(|&byte| byte != 0);
    if is_packed {
        introduce(facts, "packed image", "the firmware and its config data, as `run --image`");
    }
    facts["size"] = file.len().into();
    facts["firmware_size"] = binary.len().into();
    let slot = match Slot::read(binary) {
        Err(SlotError::Missing) => None,
        slot => Some(slot?),
    };
    facts["build"] = match slot {
        _ if contents::is_built_in(binary) => "the one in this tool",
        Some(_) => "another than the one in this tool",
        None => "not ours: it has no slot",
    }
    .into();
    if let Some(slot) = &slot {
        ensure!(!slot.key.is_empty(), "its slot holds no AVB key, so nothing boots");
        facts["slot_version"] = Slot::version(binary)?.into();
        describe_slot(slot, facts).context("its slot")?;
    }
    if is_packed {
        facts["config"] = json!({});
        config(data, secrets, &mut facts["config"]).context("its config data")?;
        let checked = slot.map(|slot| {
            pvmfw_core::check_config(&slot, data, &|it| warning!(FirmwareWarning, "{it}"))
        });
        checked.transpose().context("the firmware would refuse it")?;
    }
    Ok(())
}

pub(super) fn config(file: &[u8], secrets: Secrets, facts: &mut Value) -> Result<()> {
    introduce(facts, "config data", "what a loader appends to the firmware, which trusts it");
    let config = Config::parse(file)?;
    facts["version"] = config.version().to_string().into();
    facts["size"] = config.total_size().into();
    facts["flags"] = config.flags().into();
    for &entry in Entry::ALL {
        if let Some(blob) = config.get(entry) {
            describe_entry(entry, blob, secrets, facts).context(entry)?;
        }
    }
    Ok(())
}

fn describe_entry(entry: Entry, blob: &[u8], secrets: Secrets, facts: &mut Value) -> Result<()> {
    match entry {
        Entry::Handover => return handover::describe(blob, secrets, &mut facts["handover"]),
        Entry::Overlay => return tree::blob(blob, secrets, &mut facts["overlay"]),
        Entry::VmDtbo => return tree::blob(blob, secrets, &mut facts["vm_dtbo"]),
        Entry::ReferenceTree => return tree::blob(blob, secrets, &mut facts["reference_tree"]),
        Entry::ReservedMemory => {
            let describe = |it: &ReservedBlob<'_>| {
                json!({
                    "name": it.name,
                    "compatible": it.compatible,
                    "no_map": it.no_map,
                    "size": it.bytes.len(),
                    "bytes": secrets.show(it.bytes),
                })
            };
            facts["reserved_memory"] = ReservedBlob::read_all(blob)?.iter().map(describe).collect();
        }
        Entry::Keys => {
            let keys = config_header::read_keys(blob)?.into_iter().map(key::show);
            facts["extra_keys"] = keys.collect::<Result<Vec<_>>>()?.into();
        }
        Entry::RollbackPolicies => {
            let describe = |it: &RollbackPolicy<'_>| {
                let index = it.rollback_index.map_or("forbidden".into(), Value::from);
                json!({ "name": it.name, "rollback_index": index, "extra_key": it.key })
            };
            let policies = RollbackPolicy::read_all(blob)?;
            facts["rollback_policies"] = policies.iter().map(describe).collect();
        }
        _ => facts[entry.to_string()] = blob.len().into(),
    }
    Ok(())
}
