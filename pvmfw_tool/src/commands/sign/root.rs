//! A root disk that the signature covers.

use std::fs::File;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use pvmfw_core::kernel_arguments;
use serde_json::{Value, json};

use crate::files::{self, Access};
use crate::terminal::text;
use crate::verity;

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
            verity::open(input).with_context(|| format!("root disk {}", input.display()))?;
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
