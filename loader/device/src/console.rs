//! Reading the refusals that a device has printed on its console.
//!
//! A part of the device that refuses something prints two lines under its own name: the reason, and
//! then `code: CODE`.

use loader_core::Cause;
use loader_core::misc::BootSlot;
use serde_json::{Value, json};

/// The loader's stages, by the names under which they print.
pub const STAGES: [&str; 3] = ["rom", "bl1", "bl2"];
/// The sample system's init.
pub const SYSTEM: &str = "system";
/// The update client.
pub const UPDATE: &str = "update";

/// One refusal on the console.
pub struct Refusal<'a> {
    source: &'a str,
    reason: &'a str,
    cause: Cause,
}

impl Refusal<'_> {
    /// The refusal as `--json` prints it. `slot` is null unless the reason starts by naming one.
    pub fn to_json(&self) -> Value {
        let slot = self.reason.strip_prefix("slot ").and_then(|it| BootSlot::named(it.get(..1)?));
        let slot = slot.map(|slot| slot.to_string());
        let code = self.cause.code();
        json!({ "stage": self.source, "slot": slot, "error": self.reason, "code": code })
    }
}

/// Each refusal in `console`, in order. Linux's own lines may come between a reason and its code.
pub fn refusals(console: &str) -> Vec<Refusal<'_>> {
    let is_known = |source: &str| STAGES.contains(&source) || [SYSTEM, UPDATE].contains(&source);
    let lines = console.lines().filter_map(|line| line.trim().split_once(": "));
    let lines: Vec<_> = lines.filter(|&(source, _)| is_known(source)).collect();
    let refusals = lines.array_windows().filter_map(|&[(_, reason), (source, code)]| {
        Some(Refusal { source, reason, cause: Cause::from_code(code.strip_prefix("code: ")?)? })
    });
    refusals.collect()
}

/// An error that says `message`. It has the cause of the last refusal by one of these `sources`, if
/// there is any: a loader from before the codes prints none.
pub fn explain(console: &str, sources: &[&str], message: &'static str) -> anyhow::Error {
    match refusals(console).iter().rfind(|refusal| sources.contains(&refusal.source)) {
        Some(refusal) => loader_core::Error::new(refusal.cause, message).into(),
        None => anyhow::anyhow!(message),
    }
}
