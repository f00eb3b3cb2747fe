//! The host's properties that reach the guest because the reference tree has the same values.

use alloc::vec::Vec;

use dtbo_apply::{Blob, Node};

use super::Claim;
use crate::{Cause, Refusal};

const PATHS: [&[&str]; 2] = [&["avf"], &["firmware", "android"]];

/// For each such property: its node's path, its name and its value. The last two are the reference
/// tree's own bytes.
#[derive(Default)]
pub(super) struct Vouched<'a>(Vec<(&'static [&'static str], &'a str, &'a [u8])>);

impl<'a> Vouched<'a> {
    pub fn read<'r: 'a>(
        root: &Claim<'_, '_>,
        reference: Option<Blob<'r>>,
    ) -> Result<Self, Refusal> {
        let mut found = Self::default();
        let Some(reference) = reference else { return Ok(found) };
        for path in PATHS {
            root.descend(path.iter().copied(), &mut |node| found.add(path, node, reference))?;
        }
        Ok(found)
    }

    fn add<'r: 'a>(
        &mut self,
        path: &'static [&'static str],
        node: &Claim<'_, '_>,
        reference: Blob<'r>,
    ) -> Result<(), Refusal> {
        // A phandle is a tree's own numbering, and means nothing in another.
        let is_content = |(name, _): &(&str, &[u8])| !name.ends_with("phandle");
        let Some(known) = path.iter().try_fold(reference.root(), |parent, name| parent.child(name))
        else {
            if node.node.properties().any(|property| is_content(&property)) {
                let rule =
                    format_args!("it has properties, and the reference tree has no such node");
                return Err(node.refuse(Cause::ReferenceMismatch, rule));
            }
            return Ok(());
        };
        for (name, value) in known.properties().filter(is_content) {
            match node.node.property(name) {
                Some(claimed) if claimed == value => self.0.push((path, name, value)),
                Some(_) => {
                    return Err(node.refuse(
                        Cause::ReferenceMismatch,
                        format_args!("{name} differs from the reference tree's"),
                    ));
                }
                None => {}
            }
        }
        Ok(())
    }

    pub fn write(&self, root: &mut Node) {
        for (path, name, value) in &self.0 {
            path.iter().fold(&mut *root, |parent, name| parent.ensure_child(name)).set(name, value);
        }
    }
}
