//! `/psci`: the interface by which the guest starts its CPUs and powers off.

use dtbo_apply::Node;

use super::Claim;
use crate::Refusal;

pub(super) struct Psci {
    is_1_0: bool,
}

impl Psci {
    pub fn read(root: &Claim<'_, '_>) -> Result<Self, Refusal> {
        let node = root.require(root.child("psci"), "psci")?;
        let is_1_0 = node.lists("compatible", "arm,psci-1.0");
        node.ensure(
            is_1_0 || node.lists("compatible", "arm,psci-0.2"),
            "compatible must name PSCI 0.2 or 1.0",
        )?;
        node.ensure(node.node.property("method") == Some(b"hvc\0"), "method must be hvc")?;
        Ok(Self { is_1_0 })
    }

    pub fn write(&self, root: &mut Node) {
        let compatible = if self.is_1_0 { "arm,psci-1.0\0arm,psci-0.2" } else { "arm,psci-0.2" };
        root.ensure_child("psci").set_str("compatible", compatible).set_str("method", "hvc");
    }
}
