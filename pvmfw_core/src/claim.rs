//! Reading one of the host's nodes, with errors that name the node and the rule.

use alloc::vec::Vec;
use core::{fmt, iter};

use dtbo_apply::{NodeRef, as_u32};

use crate::region::{AddressMap, Region};
use crate::{Cause, Refusal};

const COMPATIBLE: &str = "compatible";

/// A node of the host's tree. It is well-formed, but its values are only the host's claims. It
/// displays as its path.
#[derive(Clone, Copy)]
pub(crate) struct Claim<'a, 'p> {
    pub node: NodeRef<'a>,
    parent: Option<&'p dyn fmt::Display>,
    parent_is_root: bool,
    listed: Option<&'p Children<'a>>,
    summary: Option<&'p Summary<'a>>,
}

/// The root's children. They are searched a dozen times, and each search of the blob would cross
/// all of it.
pub(crate) struct Children<'a> {
    // One list of pairs would need a block of twice the size from the heap.
    nodes: Vec<NodeRef<'a>>,
    summaries: Vec<Summary<'a>>,
}

/// What those searches ask of each child.
struct Summary<'a> {
    base_name: &'a str,
    /// It is empty if the node has none.
    compatible: &'a [u8],
}

impl<'a> Children<'a> {
    pub fn of(root: NodeRef<'a>) -> Self {
        let nodes: Vec<_> = root.children().collect();
        let summaries = nodes.iter().map(|node| Summary {
            base_name: node.base_name(),
            compatible: node.property(COMPATIBLE).unwrap_or_default(),
        });
        Self { summaries: summaries.collect(), nodes }
    }
}

impl<'a, 'p> Claim<'a, 'p> {
    /// The root node, with its `children` listed beforehand.
    pub fn root(node: NodeRef<'a>, children: &'p Children<'a>) -> Self {
        Self { node, parent: None, parent_is_root: false, listed: Some(children), summary: None }
    }
}

impl<'a> Claim<'a, '_> {
    /// The refusal for a node that breaks `rule` of the platform.
    pub fn bad(&self, rule: fmt::Arguments<'_>) -> Refusal {
        self.refuse(Cause::TreeMismatch, rule)
    }

    /// Like [`bad`](Self::bad), for a rule that has a cause of its own.
    pub fn refuse(&self, cause: Cause, rule: fmt::Arguments<'_>) -> Refusal {
        refusal!(InvalidFdt, cause, "{self}: {rule}")
    }

    pub fn ensure(&self, holds: bool, rule: &str) -> Result<(), Refusal> {
        if holds { Ok(()) } else { Err(self.bad(format_args!("{rule}"))) }
    }

    pub fn require<T>(&self, value: Option<T>, what: &str) -> Result<T, Refusal> {
        value.ok_or_else(|| self.bad(format_args!("{what} is missing")))
    }

    fn below<'p>(&'p self, node: NodeRef<'a>, summary: Option<&'p Summary<'a>>) -> Claim<'a, 'p> {
        Claim {
            node,
            parent: Some(self),
            parent_is_root: self.parent.is_none(),
            listed: None,
            summary,
        }
    }

    pub fn child<'p>(&'p self, name: &str) -> Option<Claim<'a, 'p>> {
        let may_be = |it: &Summary<'_>| name.starts_with(it.base_name);
        self.children().find(|child| child.summary.is_none_or(may_be) && child.node.is_named(name))
    }

    pub fn children<'p>(&'p self) -> impl Iterator<Item = Claim<'a, 'p>> {
        let mut listed = self.listed.map(|all| (all.nodes.iter(), all.summaries.iter()));
        let mut walked = self.node.children();
        iter::from_fn(move || {
            let (node, summary) = match &mut listed {
                Some((nodes, summaries)) => (*nodes.next()?, summaries.next()),
                None => (walked.next()?, None),
            };
            Some(self.below(node, summary))
        })
    }

    /// Visits the node that `names` lead to, if there is one. A name may leave out the unit
    /// address.
    pub fn descend<'n>(
        &self,
        mut names: impl Iterator<Item = &'n str>,
        visit: &mut dyn FnMut(&Claim<'a, '_>) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let Some(name) = names.next() else { return visit(self) };
        let child = self
            .child(name)
            .or_else(|| self.children().find(|child| child.node.base_name() == name));
        child.map_or(Ok(()), |child| child.descend(names, visit))
    }

    /// The child whose list `property` has `text` in it. Two of them are an error.
    pub fn child_with<'p>(
        &'p self,
        property: &str,
        text: &str,
    ) -> Result<Option<Claim<'a, 'p>>, Refusal> {
        let mut found = self.children().filter(|child| child.lists(property, text));
        match (found.next(), found.next()) {
            (_, Some(second)) => Err(second.bad(format_args!("only one node may be a {text}"))),
            (first, None) => Ok(first),
        }
    }

    /// The strings in a property. It has none if it is missing or does not end in a NUL.
    pub fn strings(&self, name: &str) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let known = self.summary.filter(|_| name == COMPATIBLE).map(|it| it.compatible);
        let list =
            known.or_else(|| self.node.property(name)).and_then(|value| value.strip_suffix(&[0]));
        let mut all = list.map(|list| list.split(|&byte| byte == 0));
        iter::from_fn(move || all.as_mut()?.next())
    }

    pub fn lists(&self, name: &str, text: &str) -> bool {
        self.strings(name).any(|other| other == text.as_bytes())
    }

    pub fn u32(&self, name: &str) -> Result<Option<u32>, Refusal> {
        let read =
            |value| as_u32(value).ok_or_else(|| self.bad(format_args!("{name} must be one cell")));
        self.node.property(name).map(read).transpose()
    }

    /// A number of one cell or two.
    pub fn number(&self, name: &str) -> Result<Option<u64>, Refusal> {
        let read = |value: &[u8]| {
            (as_u32(value).map(u64::from).or(value.try_into().ok().map(u64::from_be_bytes)))
                .ok_or_else(|| self.bad(format_args!("{name} must be one cell or two")))
        };
        self.node.property(name).map(read).transpose()
    }

    /// The cells of a property, in at most `max` rows of `width`. A missing one has no rows.
    pub fn cells(&self, name: &str, width: usize, max: usize) -> Result<Vec<u32>, Refusal> {
        let value = self.node.property(name).unwrap_or_default();
        let row = width.saturating_mul(4);
        if !value.len().is_multiple_of(row) || value.len() > row.saturating_mul(max) {
            return Err(
                self.bad(format_args!("{name} must be at most {max} rows of {width} cells"))
            );
        }
        Ok(value.as_chunks().0.iter().map(|cell| u32::from_be_bytes(*cell)).collect())
    }

    /// The addresses and sizes in `reg`, of which there may be `max` pairs.
    pub fn reg(&self, max: usize) -> Result<Vec<u64>, Refusal> {
        Ok(self
            .cells("reg", 4, max)?
            .as_chunks()
            .0
            .iter()
            .map(|&[high, low]| wide(high, low))
            .collect())
    }

    pub fn expect_u32(&self, name: &str, expected: u32) -> Result<(), Refusal> {
        match self.u32(name)? {
            Some(value) if value == expected => Ok(()),
            _ => Err(self.bad(format_args!("{name} must be {expected:#x}"))),
        }
    }

    pub fn expect_cells(&self, address: u32, size: u32) -> Result<(), Refusal> {
        self.expect_u32("#address-cells", address)?;
        self.expect_u32("#size-cells", size)
    }

    /// Enters a range of this node into `space`, and refuses it if it overlaps one that is there.
    pub fn take(
        &self,
        space: &mut AddressMap,
        what: &'static str,
        [address, size]: [u64; 2],
    ) -> Result<Region, Refusal> {
        space
            .take(what, Region::new(address, size))
            .map_err(|why| self.refuse(why.cause(), format_args!("{why}")))
    }
}

impl fmt::Display for Claim<'_, '_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.parent {
            None => f.write_str("/"),
            Some(_) if self.parent_is_root => write!(f, "/{}", self.node),
            Some(parent) => write!(f, "{parent}/{}", self.node),
        }
    }
}

/// A number from its two cells.
pub(crate) fn wide(high: u32, low: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}
