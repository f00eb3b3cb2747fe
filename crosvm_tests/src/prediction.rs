//! What `pvmfw-tool check` says of a boot, to compare with the real boot.

use std::fs;
use std::path::Path;
use std::process::Command;

use dtbo_apply::Tree;
use serde_json::Value;

use crate::Outcome;

/// The verdict of `check`, with the guest's tree and handover if the guest would boot.
#[derive(Debug)]
pub struct Prediction {
    facts: Value,
    guest: Option<(Tree, Vec<u8>)>,
}

impl Prediction {
    pub(crate) fn new(mut check: Command, folder: &Path) -> Self {
        check.args(["--json", "--out-dtb", "guest.dtb", "--out-bcc", "guest.bcc"]);
        let output = check.output().unwrap();
        let read = |name| fs::read(folder.join(name)).unwrap();
        let guest = || (Tree::parse(&read("guest.dtb")).unwrap(), read("guest.bcc"));
        let facts = serde_json::from_slice(&output.stdout).unwrap();
        Self { facts, guest: output.status.success().then(guest) }
    }

    /// `check` has today's logic, and an older firmware names only the versioned kind of sealing.
    pub(crate) fn for_older_firmware(mut self) -> Self {
        if let Some((tree, _)) = &mut self.guest
            && self.facts["protection"] != "versioned"
        {
            tree.node_mut("/chosen").unwrap().remove_property("pvmfw,sealing");
        }
        self
    }

    /// Demands the same reason and cause, or the same tree and handover but for what is random.
    #[track_caller]
    pub fn assert_true_of(&self, outcome: &Outcome) {
        let Some((tree, handover)) = &self.guest else {
            let field = |name| self.facts[name].as_str().unwrap_or_else(|| panic!("{self:?}"));
            let [code, cause, reason] = ["code", "cause", "reason"].map(field);
            let expected = format!("pvmfw: code: {code}\npvmfw: refused: {cause}\n{reason}\n");
            assert!(outcome.console.ends_with(&expected), "{}{expected}", outcome.console);
            return;
        };
        assert_eq!(outcome.status, Some(0), "{}", outcome.console);
        let is_new = tree.node("/chosen").unwrap().property("avf,new-instance").is_some();
        assert_eq!(outcome.handover().starts_with(handover), !is_new);
        let [ours, theirs] = [tree.clone(), outcome.tree()].map(|mut tree| {
            let chosen = tree.node_mut("/chosen").unwrap();
            chosen.set("kaslr-seed", &[]).set("rng-seed", &[]);
            tree
        });
        assert_eq!(ours, theirs);
    }
}
