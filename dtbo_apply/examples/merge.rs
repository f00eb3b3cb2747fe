//! Applies overlays to a tree, and lists the nodes of the result.
//!
//! `cargo run --example merge BASE.dtb OVERLAY.dtbo...`

use std::error::Error;
use std::{env, fs};

use dtbo_apply::{Node, Tree};

fn main() -> Result<(), Box<dyn Error>> {
    let mut paths = env::args_os().skip(1);
    let base = paths.next().ok_or("usage: merge BASE.dtb OVERLAY.dtbo...")?;
    let mut tree = Tree::parse(&fs::read(base)?)?;
    for path in paths {
        tree.apply(&Tree::parse(&fs::read(path)?)?)?;
    }
    list(tree.root(), "");
    Ok(())
}

fn list(parent: &Node, path: &str) {
    for child in parent.children() {
        let path = format!("{path}/{}", child.name().escape_debug());
        println!("{path}");
        list(child, &path);
    }
}
