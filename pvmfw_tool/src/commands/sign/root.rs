//! A root disk that the signature covers.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use pvmfw_core::kernel_arguments;
use serde_json::{Value, json};

use crate::files::compressed::Format;
use crate::files::{self, Access, disk, has_at, word_at};
use crate::terminal::text;
use crate::verity::{self, Geometry, HASH_BLOCK, LIMIT};

const EXT4: usize = 1024;

#[derive(clap::Args)]
pub struct Root {
    /// A file system image for the guest's root. Its dm-verity root hash joins the signed command
    /// line. An earlier hash tree is replaced
    #[arg(long, value_name = "F", requires = "out_rootfs")]
    pub rootfs: Option<PathBuf>,
    /// Where to write that image with its hash tree, for `run --disk`
    #[arg(long, value_name = "F", requires = "rootfs")]
    pub out_rootfs: Option<PathBuf>,
    /// Where the guest finds that disk [default: /dev/vda, the first]
    #[arg(long, value_name = "PATH", requires = "rootfs", value_parser = device)]
    root_device: Option<String>,
}

fn device(text: &str) -> Result<String, &'static str> {
    let is_one_word = text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'"');
    (is_one_word && !text.is_empty())
        .then(|| text.into())
        .ok_or("it must be one word, such as /dev/vdb")
}

impl Root {
    /// Has `sign` sign the whole command line. The disk changes only if that succeeds.
    pub fn around(
        &self,
        cmdline: &str,
        facts: &mut Value,
        sign: impl FnOnce(&str, &mut Value) -> Result<()>,
    ) -> Result<()> {
        let (Some(input), Some(output)) = (&self.rootfs, &self.out_rootfs) else {
            return sign(cmdline, facts);
        };
        check_arguments(cmdline)?;
        let (file, size, geometry) =
            open(input).with_context(|| format!("root disk {}", input.display()))?;
        let sign = |root| {
            // Ours come first, where no `--` or open quote of the user's can reach them.
            let ours = geometry.arguments(&root, self.root_device.as_deref().unwrap_or("/dev/vda"));
            sign(format!("{ours} {cmdline}").trim_end(), facts).map(|()| hex::encode(root))
        };
        let root = if files::is_same(input, output) {
            let fill = |tail: &File| sign(verity::write_tree(&file, size, geometry, tail)?);
            files::replace_tail(output, geometry.data_size, fill)?
        } else {
            let fill = |out: &File| sign(verity::write(&file, size, geometry, out)?);
            files::write_with(output, Access::Public, fill)?
        };
        note!("wrote {}: root hash {root}, hash offset {}", output.display(), geometry.data_size);
        facts["rootfs"] = json!({
            "output": output.display().to_string(),
            "size": geometry.size(),
            "root_hash": root,
            "hash_offset": geometry.data_size,
            "block_size": geometry.block_size,
        });
        Ok(())
    }
}

/// A later argument would win over ours.
fn check_arguments(cmdline: &str) -> Result<()> {
    for argument in kernel_arguments(cmdline.as_bytes()).map(text).take_while(|it| it != "--") {
        let plain = argument.replace('"', "").replace('-', "_");
        let (name, value) = plain.split_once('=').unwrap_or((&plain, ""));
        let name = name.strip_prefix("rd.").unwrap_or(name);
        let is_ours = name == "roothash" || name.starts_with("systemd.verity");
        ensure!(
            !is_ours && (name != "root" || value == "/dev/mapper/root"),
            "--cmdline has {argument}, which would get around the verified root; leave it out"
        );
    }
    Ok(())
}

/// The file, how much of it is data, and the disk to make of that.
fn open(path: &Path) -> Result<(File, u64, Geometry)> {
    let (file, mut size) = disk::open(path)?;
    ensure!(size > 0, "it is empty");
    if let Some(old) = Geometry::of(&file, size)? {
        note!("the root disk had a hash tree already, and gets a new one");
        size = old.data_size;
    }
    ensure!(size <= LIMIT, "it is larger than the limit of {} GiB", LIMIT >> 30);
    let mut head = vec![0; size.min(HASH_BLOCK) as usize];
    file.read_exact_at(&mut head, 0)?;
    match Format::of(&head) {
        Some(format) => bail!("it is compressed with {}; unpack it first", format.name),
        _ if head.starts_with(b"QFI\xfb") => bail!("it is qcow2; use `qemu-img convert -O raw`"),
        _ if head.starts_with(b"\x3a\xff\x26\xed") => bail!("it is sparse; use `simg2img`"),
        _ if has_at(&head, 257, b"ustar") || head.starts_with(b"070701") => {
            bail!("it is an archive; make a file system of its files with `mke2fs -d`")
        }
        _ if has_at(&head, 512, b"EFI PART") => {
            warning!("the root disk has partitions, and `initramfs` mounts only a whole disk");
        }
        _ => {}
    }
    let data_size = size.next_multiple_of(HASH_BLOCK);
    if data_size != size {
        note!("the root disk is padded with zeroes to {data_size} bytes");
    }
    Ok((file, size, Geometry { data_size, block_size: block_size(&head)? }))
}

fn block_size(head: &[u8]) -> Result<u64> {
    const NEEDS_RECOVERY: usize = 4;
    if !has_at(head, EXT4 + 56, b"\x53\xef") {
        return Ok(HASH_BLOCK);
    }
    ensure!(
        word_at(head, EXT4 + 96).unwrap_or(0) & NEEDS_RECOVERY == 0,
        "it is mounted, or was not unmounted, so it could not be mounted read-only; run `e2fsck`"
    );
    Ok(word_at(head, EXT4 + 24).map_or(HASH_BLOCK, |shift| 1024 << shift.min(2)))
}
