//! dm-verity, through the device mapper's ioctl.

use std::fs::File;

use anyhow::{Context, Result};
use avb::HashTree;
use device_mapper::{CONTROL, Command, Request};
use rustix::ioctl::{Opcode, Updater, ioctl};

const CREATE: Opcode = Command::Create.ioctl() as Opcode;
const RESUME: Opcode = Command::Resume.ioctl() as Opcode;
const LOAD: Opcode = Command::Load.ioctl() as Opcode;
const STATUS: Opcode = Command::Status.ioctl() as Opcode;

/// The device mapper's control file.
pub struct Mapper(File);

impl Mapper {
    pub fn open() -> Result<Self> {
        File::open(CONTROL.to_str()?).map(Self).context("the kernel has no device mapper")
    }

    /// Maps `device` under `name`, and returns the new device. A changed block is an I/O error.
    pub fn map(&self, name: &str, device: &str, tree: &HashTree<'_>) -> Result<String> {
        let HashTree { version, image_size, data_block_size: data, hash_block_size: hash, .. } =
            *tree;
        let blocks =
            image_size.checked_div(data.into()).zip(tree.tree_offset.checked_div(hash.into()));
        let (blocks, start) =
            blocks.filter(|_| !tree.root.is_empty()).context("its hash tree is malformed")?;
        let salt = if tree.salt.is_empty() { "-".into() } else { hex::encode(tree.salt) };
        let (algorithm, root) = (tree.algorithm.escape_ascii(), hex::encode(tree.root));
        let table = format_args!(
            "{version} {device} {device} {data} {hash} {blocks} {start} {algorithm} {root} {salt}"
        );
        let load = Request::with_target(name, image_size, "verity", table).ok();
        let load = load.context("its hash tree's salt is too long")?;

        let created = self.ask::<CREATE>(Request::new(name)?)?;
        self.ask::<LOAD>(load)?;
        self.ask::<RESUME>(Request::new(name)?)?;
        Ok(format!("/dev/dm-{}", created.minor()))
    }

    /// Whether a read of the mapped device `name` has met a changed block. dm-verity's status then
    /// starts with `C`.
    pub fn is_corrupted(&self, name: &str) -> bool {
        let answer = Request::new(name).ok().and_then(|request| self.ask::<STATUS>(request).ok());
        answer.is_some_and(|answer| answer.status().starts_with(b"C"))
    }

    /// Sends a request, and returns the answer.
    #[allow(unsafe_code)]
    fn ask<const COMMAND: Opcode>(&self, mut request: Request) -> Result<Request> {
        // SAFETY: The device mapper stays within the size that a `Request` declares, which is at
        // most its own, and any bytes are a valid `Request`.
        unsafe { ioctl(&self.0, Updater::<COMMAND, _>::new(&mut request)) }
            .context("dm-verity refuses it")?;
        Ok(request)
    }
}
