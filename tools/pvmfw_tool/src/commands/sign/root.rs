//! A root disk that the signature covers.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use files::output::Ready;
use serde_json::{Value, json};
use verity::{Digest, Geometry};

use crate::commands::arguments::settings;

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

/// What there is to say about a root disk once it is written.
pub struct Summary<'a> {
    output: &'a Path,
    geometry: Geometry,
    root: Digest,
}

/// A root disk that waits for its commit.
type Prepared<'a> = (Ready<'static>, Summary<'a>);

impl Root {
    /// Linux's driver for the file system in `--rootfs`, if that is of a known kind.
    pub fn driver(&self) -> Result<Option<&'static str>> {
        self.rootfs.as_deref().map_or(Ok(None), verity::file_system_driver)
    }

    /// The whole command line to sign, and the root disk if there is one. `kept` has the arguments
    /// of an earlier root disk that stays. No file changes yet.
    pub fn prepare(&self, kept: &str, cmdline: &str) -> Result<(String, Option<Prepared<'_>>)> {
        let (Some(input), Some(output)) = (&self.rootfs, &self.out_rootfs) else {
            if kept.is_empty() {
                return Ok((cmdline.into(), None));
            }
            check_arguments(cmdline)?;
            return Ok((format!("{kept} {cmdline}").trim_end().into(), None));
        };
        check_arguments(cmdline)?;
        let (disk, geometry, root) = verity::prepare(input, output)?;
        // Our arguments come first, where no `--` or open quote of the user's can reach them.
        let ours = geometry.arguments(&root, self.root_device.as_deref().unwrap_or("/dev/vda"));
        let whole = format!("{ours} {cmdline}").trim_end().into();
        Ok((whole, Some((disk, Summary { output, geometry, root }))))
    }
}

impl Summary<'_> {
    pub fn announce(&self, facts: &mut Value) {
        let (output, geometry, root) =
            (self.output.display(), self.geometry, hex::encode(self.root));
        note!("wrote {output}: root hash {root}, hash offset {}", geometry.data_size);
        facts["rootfs"] = json!({
            "output": output.to_string(),
            "size": geometry.size(),
            "root_hash": root,
            "hash_offset": geometry.data_size,
            "block_size": geometry.block_size,
        });
    }
}

/// Splits a signed command line into the arguments that `--rootfs` put at its start, and the rest.
pub fn split_arguments(line: &str) -> (&str, &str) {
    let is_ours =
        |word: &&str| word.starts_with("roothash=") || word.starts_with("systemd.verity_");
    let (ours, rest) =
        line.split_at(line.split_inclusive(' ').take_while(is_ours).map(str::len).sum());
    (ours.trim_end(), rest)
}

/// Refuses the arguments in `--cmdline` that would override those of the verified root.
fn check_arguments(cmdline: &str) -> Result<()> {
    for (argument, name, value) in settings(cmdline) {
        let name = name.strip_prefix("rd.").unwrap_or(&name);
        let is_ours = name == "roothash" || name.starts_with("systemd.verity");
        ensure!(
            !is_ours && (name != "root" || value == "/dev/mapper/root"),
            "--cmdline has {argument}, which would get around the verified root; leave it out"
        );
    }
    Ok(())
}
