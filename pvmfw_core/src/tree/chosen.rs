//! `/config` and `/chosen`: where the host says that the guest is, and its arguments.

use dtbo_apply::Node;

use super::Claim;
use crate::Refusal;
use crate::platform::Table;

pub const BOOTARGS: &str = "bootargs";
pub const INITRD: [&str; 2] = ["linux,initrd-start", "linux,initrd-end"];
/// The limit on the host's arguments before they are filtered. The limit on the guest's is lower.
const MAX_BOOTARGS_SIZE: usize = 8192;

#[derive(Default)]
pub(crate) struct Chosen<'a> {
    /// An address and a size.
    pub kernel: Option<(u64, u64)>,
    /// A start and an end.
    pub initrd: Option<(u64, u64)>,
    bootargs: Option<&'a [u8]>,
}

impl<'a> Chosen<'a> {
    pub(super) fn read(root: &Claim<'a, '_>) -> Result<Self, Refusal> {
        let mut found = Self::default();
        if let Some(config) = root.child("config") {
            found.kernel = pair(&config, ["kernel-address", "kernel-size"])?;
        }
        if let Some(chosen) = root.child("chosen") {
            found.initrd = pair(&chosen, INITRD)?;
            found.bootargs = chosen.node.property(BOOTARGS);
            if found.bootargs.is_some_and(|value| value.len() > MAX_BOOTARGS_SIZE) {
                return Err(
                    chosen.bad(format_args!("bootargs has more than {MAX_BOOTARGS_SIZE} bytes"))
                );
            }
        }
        Ok(found)
    }

    /// The arguments go in unfiltered, because the trusted overlay may replace them first.
    pub(super) fn write(&self, root: &mut Node, table: &Table, console: Option<&str>) {
        let node = root.ensure_child("chosen");
        node.set_u32("linux,pci-probe-only", table.pci.assigns_bars.into());
        node.set(BOOTARGS, self.bootargs.unwrap_or_default());
        if let Some(name) = console {
            node.set_str("stdout-path", &["/", name].concat());
        }
    }
}

/// Reads two numbers that belong together. One without the other is an error.
fn pair(node: &Claim<'_, '_>, [first, second]: [&str; 2]) -> Result<Option<(u64, u64)>, Refusal> {
    match (node.number(first)?, node.number(second)?) {
        (None, None) => Ok(None),
        (Some(first), Some(second)) => Ok(Some((first, second))),
        _ => Err(node.bad(format_args!("{first} and {second} must come together"))),
    }
}
