//! `--strict`, which makes a failure of warnings.

use anyhow::{Result, bail};
use serde_json::Value;
use terminal::concern::{is_allowed, warnings};

const CODE: &str = "strict-warnings";

/// Fails if there has been a warning whose code is not allowed.
pub fn demand_none(facts: &mut Value) -> Result<()> {
    let count = match warnings().iter().filter(|it| !is_allowed(it.code)).count() {
        0 => return Ok(()),
        1 => "is 1 warning".into(),
        count => format!("are {count} warnings"),
    };
    facts["code"] = CODE.into();
    bail!("there {count}, and --strict allows none")
}
