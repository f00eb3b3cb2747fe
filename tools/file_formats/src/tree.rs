//! Device trees and overlays, compiled or as source.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use dtbo_apply::{Node, Tree};
use files::{REPORT, Scratch, TREE, without_bom};
use processes::child::Running;

use crate::tree_hints::{is_fragment, is_part, is_source, why_inert};

pub const MAGIC: &[u8] = b"\xd0\x0d\xfe\xed";
const NO_DTC: &str = "is needed for source; on Debian it is in the package device-tree-compiler";
/// How long dtc may run. Source can include a file that never ends.
const DTC_TIME: Duration = Duration::from_secs(20);

/// Reads a tree or an overlay, and returns its blob too.
pub fn read(path: &Path) -> Result<(Tree, Vec<u8>)> {
    let blob = read_blob(path)?;
    Ok((Tree::parse(&blob).with_context(|| TREE.describe(path))?, blob))
}

/// Like [`read`], with a warning for a file that would change nothing.
pub fn read_overlay(path: &Path) -> Result<(Tree, Vec<u8>)> {
    let (overlay, bytes) = read(path)?;
    if let Some(why) = why_inert(&overlay) {
        warning!("{} {why}", path.display());
    }
    Ok((overlay, bytes))
}

pub fn is_overlay(tree: &Tree) -> bool {
    tree.root().children().any(is_fragment)
}

/// The file's own bytes, well-formed or not. If the file is source, it is compiled first.
pub fn read_blob(path: &Path) -> Result<Vec<u8>> {
    let bytes = TREE.read(path)?;
    match source(&bytes) {
        Some(text) => compile(&text, path).with_context(|| TREE.describe(path)),
        None => Ok(bytes),
    }
}

/// The file's text, if it is device tree source.
pub fn source(file: &[u8]) -> Option<Vec<u8>> {
    let text = (!file.starts_with(MAGIC)).then(|| without_bom(file))?;
    (!text.contains(&0) && is_source(&String::from_utf8_lossy(&text))).then(|| text.to_vec())
}

/// Compiles source with dtc. `path` is where the source came from, and so where its includes are.
pub fn compile(source: &[u8], path: &Path) -> Result<Vec<u8>> {
    let needs_cpp = |line: &[u8]| {
        [&b"#include"[..], b"#define "].iter().any(|word| line.trim_ascii().starts_with(word))
    };
    let folder = Scratch::new()?;
    let [input, blob, errors] = ["source", "blob", "errors"].map(|name| folder.path.join(name));
    fs::write(&input, source)?;
    let mut dtc = Command::new("dtc");
    dtc.args(["-q", "-@", "-I", "dts", "-O", "dtb", "-o"]).arg(&blob);
    dtc.arg("-i").arg(std::path::absolute(path)?.parent().unwrap_or(path));
    dtc.current_dir(&folder.path).stdin(File::open(&input)?).stdout(Stdio::null());
    let dtc = Running::start(dtc.stderr(File::create(&errors)?), NO_DTC)?;

    let start = Instant::now();
    let status = loop {
        ensure!(start.elapsed() < DTC_TIME, "dtc takes more than {DTC_TIME:?} over it");
        if let Some(status) = dtc.poll()? {
            break status;
        }
    };
    if !status.success() {
        ensure!(
            !source.split(|&byte| byte == b'\n').any(needs_cpp),
            "it needs the C preprocessor; run it through `cpp -nostdinc -undef -x assembler-with-cpp`"
        );
        ensure!(
            !is_part(&String::from_utf8_lossy(source)),
            "it has no /dts-v1/; at its start; add that, or give the source that includes this one"
        );
        let errors = terminal::text(&REPORT.read(&errors)?).replace("<stdin>:", "line ");
        anyhow::bail!("dtc says: {}", errors.lines().collect::<Vec<_>>().join("; "));
    }
    TREE.read(&blob)
}

/// An overlay that merges into the root whatever `fill` writes.
pub fn root_overlay(fill: impl FnOnce(&mut Node)) -> Result<Vec<u8>> {
    let mut overlay = Tree::new();
    let fragment = overlay.root_mut().ensure_child("fragment@0").set_str("target-path", "/");
    fill(fragment.ensure_child("__overlay__"));
    Ok(overlay.to_bytes()?)
}
