//! dm-verity, through the device mapper's ioctl.

use std::fs::File;

use anyhow::{Context, Result, ensure};
use avb::HashTree;
use rustix::ioctl::{Opcode, Updater, ioctl};

const CREATE: Opcode = 0xc138_fd03;
const RESUME: Opcode = 0xc138_fd06;
const LOAD: Opcode = 0xc138_fd09;
const STATUS: Opcode = 0xc138_fd0c;
const SIZE: usize = 2048;
const HEADER_SIZE: usize = 312;
/// A target is its first sector, its sectors, two words, its kind, and then its text.
const TEXT: usize = HEADER_SIZE + 40;

pub struct Mapper(File);

impl Mapper {
    pub fn open() -> Result<Self> {
        File::open("/dev/mapper/control").map(Self).context("the kernel has no device mapper")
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
        let text = format!(
            "{version} {device} {device} {data} {hash} {blocks} {start} {algorithm} {root} {salt}"
        );
        ensure!(text.len() < SIZE - TEXT, "its hash tree's salt is too long");

        let mut target = [0, image_size / 512, 0].map(u64::to_le_bytes).concat();
        target.extend(b"verity\0\0\0\0\0\0\0\0\0\0".iter().chain(text.as_bytes()));
        let created = self.ask::<CREATE>(name, &[])?;
        self.ask::<LOAD>(name, &target)?;
        self.ask::<RESUME>(name, &[])?;
        Ok(format!("/dev/dm-{}", created[40]))
    }

    /// Whether a read of it has met a changed block.
    pub fn is_corrupted(&self, name: &str) -> bool {
        self.ask::<STATUS>(name, &[]).is_ok_and(|answer| answer[TEXT] == b'C')
    }

    /// Sends a request of version 4 about a read-only device, with one target or none.
    #[allow(unsafe_code)]
    fn ask<const COMMAND: Opcode>(&self, name: &str, target: &[u8]) -> Result<[u8; SIZE]> {
        let words = [4, 0, 0, SIZE as u32, HEADER_SIZE as u32, (!target.is_empty()).into(), 0, 1];
        let mut request = [0; SIZE];
        request[..32].copy_from_slice(words.map(u32::to_le_bytes).as_flattened());
        request[48..][..name.len()].copy_from_slice(name.as_bytes());
        request[HEADER_SIZE..][..target.len()].copy_from_slice(target);
        // SAFETY: The device mapper stays within the size that the request declares.
        unsafe { ioctl(&self.0, Updater::<COMMAND, _>::new(&mut request)) }
            .context("dm-verity refuses it")?;
        Ok(request)
    }
}
