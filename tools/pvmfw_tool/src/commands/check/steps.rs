//! Each step of the boot, with its verdict and what it found.

use anyhow::{Context, Result};
use avb::Footer;
use avb::sign::Claims;
use bcc_handover::Handover;
use config_header::Config;
use dtbo_apply::Tree;
use files::key::fingerprint;
use pvmfw_core::{Machine, Plan, Protection, Refusal, Slot, Step};
use serde_json::{Value, json};
use terminal::{BAD, GOOD};

use super::host::{Host, claims};
use super::machine::Model;
use crate::commands::image::describe_slot;

/// In the order of [`Step`]. The last has passed when there is a plan.
const NAMES: [&str; 8] =
    ["config", "host tree", "placement", "signature", "fit", "rollback", "secrets", "guest tree"];

pub struct Seen<'a> {
    pub slot: &'a Slot<'a>,
    pub config: &'a [u8],
    pub host: &'a Host,
    pub model: &'a Model<'a>,
}

pub fn print(
    seen: &Seen<'_>,
    outcome: &Result<Plan<'_>, Refusal>,
    facts: &mut Value,
) -> Result<()> {
    let passed = seen.model.passed.borrow();
    let mut steps = Vec::new();
    for (index, name) in NAMES.into_iter().enumerate() {
        let (verdict, detail) = match (passed.get(index), outcome) {
            (Some(&step), _) => ("ok", seen.detail(step, outcome.as_ref().ok(), facts)?),
            (None, Ok(plan)) => ("ok", format!("{} bytes, written afresh", plan.tree.len())),
            (None, Err(refusal)) if index == passed.len() => ("refused", refusal.to_string()),
            (None, Err(_)) => ("skipped", String::new()),
        };
        let label = format!("{verdict:<9}");
        match verdict {
            "ok" => report!(GOOD, &label; "{name:<12}{detail}"),
            "refused" => report!(BAD, &label; "{name:<12}{detail}"),
            _ => report!("{label}{name}"),
        }?;
        steps.push(json!({ "name": name, "verdict": verdict, "detail": detail }));
    }
    facts["steps"] = steps.into();
    Ok(())
}

impl Seen<'_> {
    /// The step has passed, so what it read is sound.
    fn detail(&self, step: Step, plan: Option<&Plan<'_>>, facts: &mut Value) -> Result<String> {
        let places = || anyhow::Ok(claims(&Tree::parse(&self.host.tree)?));
        Ok(match step {
            Step::Config => {
                let config = Config::parse(self.config)?;
                let is_debug = Handover::verify(config.handover())?.is_debug();
                let mode = if is_debug { "debug" } else { "normal" };
                let slot = describe_slot(self.slot, facts)?;
                format!("version {}, {slot}, under a chain in {mode} mode", config.version())
            }
            Step::HostTree => format!("{}, at {:#x}", self.host.origin, self.host.tree_address),
            Step::Placement => {
                let named = ["kernel", "initrd"].into_iter().zip(places()?);
                let ranges =
                    named.filter_map(|(name, range)| Some(format!("{name} {:#x?}", range?)));
                ranges.collect::<Vec<_>>().join(", ")
            }
            Step::Signature => {
                let [kernel, initrd] = places()?;
                let kernel = self.model.memory(kernel.context("there is no kernel")?)?;
                let vbmeta = Claims::parse(Footer::parse(kernel)?.vbmeta())?;
                let key = fingerprint(vbmeta.key().context("there is no key")?.as_bytes())?;
                format!("key {key} signed the kernel{}", initrd.map_or("", |_| " and the initrd"))
            }
            Step::Fit => "RAM is aligned, and the kernel has room to run".into(),
            Step::Rollback(protection) => {
                let (name, meaning) = explain(protection);
                facts["protection"] = name.into();
                format!("{name}: {meaning}")
            }
            Step::Secrets => {
                let retired = plan.map(|plan| self.retired_secrets(plan, facts)).transpose()?;
                format!("the guest's handover is derived{}", retired.unwrap_or_default())
            }
            _ => String::new(),
        })
    }

    /// Says which retired keys' secrets the guest gets, if the image retires any.
    fn retired_secrets(&self, plan: &Plan<'_>, facts: &mut Value) -> Result<String> {
        let handover = Handover::verify(&plan.handover)?;
        let keys: Vec<_> = handover.retired_seals().iter().map(|it| it.0.to_string()).collect();
        facts["retired_secrets"] = keys.clone().into();
        Ok(match (self.slot.retired_keys, &keys[..]) {
            ([], _) => String::new(),
            (_, []) => ", with no retired key's secret: only a versioned guest of the slot's own \
                        key gets those"
                .into(),
            _ => format!(", with its secret under the retired key {}", keys.join(" and ")),
        })
    }
}

fn explain(protection: Protection) -> (&'static str, &'static str) {
    match protection {
        Protection::Fixed => ("fixed", "the secrets last, and only this rollback index boots"),
        Protection::Versioned => ("versioned", "the secrets survive an update, but no downgrade"),
        Protection::Deferred => {
            ("deferred", "the secrets last, and the guest checks its own index")
        }
        Protection::InstanceDisk => {
            ("instance disk", "the secrets last while the code is the same")
        }
        Protection::Fresh => ("fresh", "the secrets are new at each boot without an instance disk"),
        _ => ("other", "this tool has no words for it"),
    }
}
