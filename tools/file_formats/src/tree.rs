//! Device trees and overlays, compiled or as source.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use dtbo_apply::{Node, Tree};
use files::content::tree_source::{is_part, is_source};
use files::{REPORT, Scratch, TREE, Want, entry, without_bom};
use processes::child::Running;

use crate::tree_container;
use crate::tree_hints::{is_fragment, why_inert};

pub const MAGIC: &[u8] = b"\xd0\x0d\xfe\xed";
const NO_DTC: &str = "is needed for source; on Debian it is in the package device-tree-compiler";
/// How long dtc may run. Source can include a file that never ends.
const DTC_TIME: Duration = Duration::from_secs(20);

/// Reads a tree or an overlay, and returns its blob too.
pub fn read(path: &Path) -> Result<(Tree, Vec<u8>)> {
    let blob = read_blob(path)?;
    Ok((Tree::parse(&blob).with_context(|| TREE.describe(path))?, blob))
}

/// Like [`read`], but refuses a file that would change nothing.
pub fn read_overlay(path: &Path) -> Result<(Tree, Vec<u8>)> {
    let (overlay, bytes) = read(path)?;
    if let Some(why) = why_inert(&overlay) {
        refuse!(NoEffect, "{} {why}", path.display())?;
    }
    Ok((overlay, bytes))
}

pub fn is_overlay(tree: &Tree) -> bool {
    tree.root().children().any(is_fragment)
}

/// The file's own bytes, well-formed or not, unless it is known to be no tree. Source is compiled
/// first, and of a file with several trees this is the one that `argument` names.
pub fn read_blob(argument: &Path) -> Result<Vec<u8>> {
    let path = entry::split(argument).0;
    let bytes = TREE.or_partition(path).read(path);
    let bytes = bytes.map_err(|error| TREE.explain(path, Want::Tree, error))?;
    let bytes = match source(&bytes) {
        Some(text) => compile(&text, path),
        None => Ok(bytes),
    };
    bytes.and_then(|it| tree_container::choose(it, argument)).with_context(|| TREE.describe(path))
}

/// Whether the tree that `argument` names is all that its file holds.
pub fn is_whole_file(argument: &Path) -> bool {
    // A pipe cannot be read a second time, and nothing of it could be lost.
    let is_one = |file: Vec<u8>| source(&file).is_some() || tree_container::is_one_tree(&file);
    let path = entry::split(argument).0;
    !path.is_file() || TREE.read(path).is_ok_and(is_one)
}

/// Like [`read`], but refuses an overlay, which is no whole tree.
pub fn read_base(path: &Path) -> Result<(Tree, Vec<u8>)> {
    let (tree, bytes) = read(path)?;
    if is_overlay(&tree) {
        refuse!(
            WrongInput,
            "{} is an overlay, and a whole tree is wanted; `pvmfw-tool overlay` applies it to one",
            path.display()
        )?;
    }
    Ok((tree, bytes))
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
