//! An interface as a set of facts, its text form, and what counts as breaking it.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};

/// Starts a claim that its subject cannot be given without something else.
pub const NEEDS: &str = "needs ";
/// Starts a claim that its subject cannot be given with the flag that follows.
pub const EXCLUDES: &str = "excludes ";
/// Starts a claim that names a type of a JSON field.
pub const HAS_TYPE: &str = "is ";

/// For instance `pvmfw-tool sign`, `--key`, `takes a value`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Fact {
    call: String,
    subject: String,
    claim: String,
}

/// What a script could rely on. As text, each call is followed by its facts, which are indented.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Interface(BTreeSet<Fact>);

impl Interface {
    pub(crate) fn add(&mut self, call: &str, subject: &str, claim: impl Into<String>) {
        self.0.insert(Fact { call: call.into(), subject: subject.into(), claim: claim.into() });
    }

    pub(crate) fn with(&self, other: &Self) -> Self {
        Self(&self.0 | &other.0)
    }

    pub(crate) fn without(&self, other: &Self) -> Self {
        Self(&self.0 - &other.0)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Fails if a script that was written against `old` could stop working.
    pub(crate) fn keeps(&self, old: &Self) -> Result<()> {
        let mut lost = old.without(self);
        lost.0.retain(|fact| ![NEEDS, EXCLUDES].iter().any(|it| fact.claim.starts_with(it)));
        let mut imposed = self.without(old);
        imposed.0.retain(|fact| old.is_restricted_by(fact));

        let parts = [("gone or changed", lost), ("newly demanded of a caller", imposed)];
        let broken = parts.iter().filter(|(_, facts)| !facts.is_empty());
        let report: String = broken.map(|(what, facts)| format!("\n{what}:\n{facts}")).collect();
        ensure!(report.is_empty(), "the commands' interface is broken\n{report}");
        Ok(())
    }

    /// Whether a new fact forbids a call that this interface allows, or gives one of its fields a
    /// type that a reader does not expect.
    fn is_restricted_by(&self, new: &Fact) -> bool {
        let has = |subject| self.0.iter().any(|it| it.call == new.call && it.subject == subject);
        match new.claim.strip_prefix(EXCLUDES) {
            Some(other) => has(&*new.subject) && has(other),
            None => {
                [NEEDS, HAS_TYPE].iter().any(|it| new.claim.starts_with(it)) && has(&new.subject)
            }
        }
    }
}

impl fmt::Display for Interface {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut heading = None;
        for Fact { call, subject, claim } in &self.0 {
            if heading.replace(call) != Some(call) {
                writeln!(out, "{call}")?;
            }
            writeln!(out, "  {subject}: {claim}")?;
        }
        Ok(())
    }
}

impl FromStr for Interface {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (mut interface, mut heading) = (Self::default(), None);
        for (number, line) in (1..).zip(text.lines()) {
            let Some(fact) = line.strip_prefix("  ") else {
                heading = Some(line);
                continue;
            };
            let (call, (subject, claim)) = (heading.zip(fact.split_once(": ")))
                .with_context(|| format!("line {number} is not `  SUBJECT: CLAIM` under a call"))?;
            interface.add(call, subject, claim);
        }
        Ok(interface)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: &str = "\
tool sign
  --hash: defaults to sha256
  --key: takes a value
  .size: is a number
  the command: needs --key
";

    fn verdict(today: &str) -> Result<()> {
        today.parse::<Interface>().unwrap().keeps(&OLD.parse().unwrap())
    }

    #[test]
    fn the_text_form_reads_back() {
        assert_eq!(OLD.parse::<Interface>().unwrap().to_string(), OLD);
        assert!("  --key: takes a value".parse::<Interface>().is_err());
        assert!("tool\n  --key".parse::<Interface>().is_err());
    }

    #[test]
    fn an_addition_or_a_dropped_demand_is_no_break() {
        for added in [
            "  --new: needs --key",
            "  --key: excludes --new",
            "  --hash: may be sha512",
            "  .code: is a string",
            "tool new\n  the command: needs --key",
        ] {
            verdict(&format!("{OLD}{added}")).expect(added);
        }
        verdict(&OLD.replace("  the command: needs --key\n", "")).unwrap();
    }

    #[test]
    fn a_loss_a_change_or_a_new_demand_is_a_break() {
        for (old, new) in [("  --key: takes a value\n", ""), ("sha256", "sha1"), ("sign", "seal")] {
            let report = verdict(&OLD.replace(old, new)).unwrap_err().to_string();
            assert!(report.contains("gone or changed:\ntool sign\n"), "{report}");
        }
        for added in [
            "  the command: needs --new",
            "  --hash: needs --new",
            "  --hash: excludes --key",
            "  .size: is null",
        ] {
            let report = verdict(&format!("{OLD}{added}")).unwrap_err().to_string();
            assert!(report.ends_with(&format!("caller:\ntool sign\n{added}\n")), "{report}");
        }
    }
}
