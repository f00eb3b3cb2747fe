//! `/avf/untrusted`, the one place where the host may hand the guest data of its own choice.

use alloc::vec::Vec;

use dtbo_apply::Node;

use super::Claim;
use crate::{Cause, Refusal};

pub const PATH: &str = "/avf/untrusted";
pub const DEFER: &str = "defer-rollback-protection";
/// With these properties the node could bind a driver, pass for a CPU or for memory, or take over
/// the references to another node.
const FORBIDDEN: [&str; 6] =
    ["compatible", "device_type", "name", "phandle", "linux,phandle", "ibm,phandle"];
const MAX_PROPERTIES: usize = 64;
const MAX_SIZE: usize = 32 * 1024;

#[derive(Default)]
pub(crate) struct Untrusted<'a> {
    pub instance_id: Option<&'a [u8; 64]>,
    properties: Vec<(&'a str, &'a [u8])>,
}

impl<'a> Untrusted<'a> {
    pub(super) fn read(root: &Claim<'a, '_>) -> Result<Self, Refusal> {
        let avf = root.child("avf");
        let Some(node) = avf.as_ref().and_then(|avf| avf.child("untrusted")) else {
            return Ok(Self::default());
        };
        let properties: Vec<_> = node.node.properties().take(MAX_PROPERTIES + 1).collect();
        let size: usize = properties.iter().map(|(_, value)| value.len()).sum();
        if properties.len() > MAX_PROPERTIES || size > MAX_SIZE {
            return Err(node.bad(format_args!(
                "there are more than {MAX_PROPERTIES} properties or {MAX_SIZE} bytes"
            )));
        }
        if let Some((name, _)) = properties.iter().find(|(name, _)| FORBIDDEN.contains(name)) {
            return Err(
                node.refuse(Cause::PropertyForbidden, format_args!("{name} is not allowed"))
            );
        }
        let instance_id = node.node.property("instance-id").map(<&[u8; 64]>::try_from).transpose();
        let instance_id =
            instance_id.map_err(|_| node.bad(format_args!("instance-id must be 64 bytes")))?;
        Ok(Self { instance_id, properties })
    }

    pub fn asks_to_defer(&self) -> bool {
        self.properties.iter().any(|(name, _)| *name == DEFER)
    }

    pub(super) fn write(&self, root: &mut Node) {
        let avf = root.ensure_child("avf");
        for (name, value) in &self.properties {
            avf.ensure_child("untrusted").set(name, value);
        }
    }
}
