//! `--strict`, which makes a failure of warnings.

use anyhow::{Result, bail};
use serde_json::Value;

const CODE: &str = "strict-warnings";

/// Fails unless the number of `warnings` is 0.
pub fn demand_none(warnings: usize, facts: &mut Value) -> Result<()> {
    let count = match warnings {
        0 => return Ok(()),
        1 => "is 1 warning".into(),
        _ => format!("are {warnings} warnings"),
    };
    facts["code"] = CODE.into();
    bail!("there {count}, and --strict allows none")
}
