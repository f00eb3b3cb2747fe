//! What the VM DTBO says of the physical devices, under its `/host` node.

use alloc::vec::Vec;

use dtbo_apply::{Blob, NodeRef, as_str, as_u32};

use crate::region::Region;
use crate::{Cause, Refusal};

/// The devices that may be assigned.
pub(crate) struct Catalog<'a> {
    pub(super) blob: Blob<'a>,
    pub(super) devices: Vec<Device<'a>>,
}

pub(super) struct Device<'a> {
    /// The device's path in the VM DTBO.
    pub source: &'a str,
    /// The end of `source`, which is the device's path in a VM's tree.
    pub path: &'a str,
    pub reg: Vec<Region>,
    /// For each of its streams: the physical IOMMU's token, and the stream's number.
    pub iommus: Vec<(u64, u64)>,
}

pub(super) fn malformed(name: &str, rule: &str) -> Refusal {
    refusal!(
        InvalidConfigData,
        Cause::VmDtboInvalid,
        "VM DTBO: {}: {rule}",
        name.as_bytes().escape_ascii()
    )
}

/// Splits a path at `/__overlay__`, into the fragment's path and the path below its content.
/// `split_once` with a string would bring a kilobyte of code.
pub(super) fn split_content(path: &str) -> Option<(&str, &str)> {
    (0..path.len()).find_map(|at| {
        let (fragment, rest) = path.split_at_checked(at)?;
        Some((fragment, rest.strip_prefix("/__overlay__")?))
    })
}

/// The node at an exact path.
pub(super) fn node_at<'a>(root: NodeRef<'a>, path: &str) -> Option<NodeRef<'a>> {
    path.split('/').filter(|name| !name.is_empty()).try_fold(root, |node, name| node.child(name))
}

impl<'a> Catalog<'a> {
    pub fn read(blob: Blob<'a>) -> Result<Self, Refusal> {
        let root = blob.root();
        let mut physical = Vec::new();
        root.child("host").into_iter().for_each(|host| descendants(host, &mut physical));

        // A node can be assigned only if it has a label, and a physical node targets it.
        let mut devices = Vec::<Device<'_>>::new();
        for (label, source) in root.child("__symbols__").iter().flat_map(NodeRef::properties) {
            let source =
                as_str(source).ok_or_else(|| malformed(label, "a symbol must be a path"))?;
            let Some((fragment, path)) = split_content(source) else { continue };
            let phandle = node_at(root, source).and_then(|node| node.phandle());
            let targets = |node: &NodeRef<'_>| {
                phandle.is_some()
                    && node.property("android,pvmfw,target").and_then(as_u32) == phandle
            };
            let Some(&(parent, node)) = physical.iter().find(|(_, node)| targets(node)) else {
                continue;
            };
            if devices.iter().any(|known| known.source == source) {
                continue;
            }
            let target =
                node_at(root, fragment).and_then(|fragment| fragment.property("target-path"));
            if target != Some(b"/\0") || !path.starts_with('/') {
                return Err(malformed(
                    label,
                    "a device must be below a fragment that targets the root",
                ));
            }
            let reg = read_reg(parent, node)
                .ok_or_else(|| malformed(label, "its physical reg is malformed"))?;
            let iommus = read_iommus(node, &physical).ok_or_else(|| {
                malformed(label, "its physical iommus must name IOMMUs with a token and one cell")
            })?;
            devices.push(Device { source, path, reg, iommus });
        }

        let streams = || {
            devices.iter().flat_map(|device| device.iommus.iter().map(move |pair| (device, pair)))
        };
        if let Some((_, (device, _))) = streams()
            .enumerate()
            .find(|(index, (_, pair))| streams().take(*index).any(|other| other.1 == *pair))
        {
            return Err(malformed(device.path, "it shares a stream of an IOMMU"));
        }
        Ok(Self { blob, devices })
    }
}

/// Adds every node below `parent` to `all`, as a pair of its own parent and itself.
fn descendants<'a>(parent: NodeRef<'a>, all: &mut Vec<(NodeRef<'a>, NodeRef<'a>)>) {
    for child in parent.children() {
        all.push((parent, child));
        descendants(child, all);
    }
}

fn read_reg(parent: NodeRef<'_>, node: NodeRef<'_>) -> Option<Vec<Region>> {
    let width = |name, default| {
        let cells = parent.property(name).map_or(Some(default), as_u32)?;
        (1..=2).contains(&cells).then_some(4 * cells as usize)
    };
    let (address, size) = (width("#address-cells", 2)?, width("#size-cells", 1)?);
    let (mut reg, mut all) = (node.property("reg")?, Vec::new());
    while !reg.is_empty() || all.is_empty() {
        all.push(Region::new(number(reg.split_off(..address)?), number(reg.split_off(..size)?))?);
    }
    Some(all)
}

fn read_iommus(
    node: NodeRef<'_>,
    physical: &[(NodeRef<'_>, NodeRef<'_>)],
) -> Option<Vec<(u64, u64)>> {
    let read = |pair: &[u8]| {
        let (phandle, stream) = pair.split_at_checked(4)?;
        let (_, iommu) = physical.iter().find(|(_, node)| node.phandle() == as_u32(phandle))?;
        let token = iommu.property("android,pvmfw,token").filter(|token| token.len() == 8)?;
        let has_one_cell = iommu.property("#iommu-cells").and_then(as_u32) == Some(1);
        Some((number(token), as_u32(stream).filter(|_| has_one_cell)?.into()))
    };
    node.property("iommus").unwrap_or_default().chunks(8).map(read).collect()
}

fn number(cells: &[u8]) -> u64 {
    cells.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}
