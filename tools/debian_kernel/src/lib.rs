//! Debian's arm64 kernel packages, for the commands that need a kernel and were given none.

use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use processes::child;

const FETCH: &str = include_str!("../../../scripts/debian-arm64");
const MAX_PATH: u64 = 4096;

/// Unpacks `package` under `~/.cache/pvmfw`, unless it is there already, and returns its folder.
/// Without a `suite`, it is taken from the system's own.
pub fn fetch(package: &str, suite: Option<&str>) -> Result<PathBuf> {
    let cache = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let cache = cache
        .or_else(|| Some(env::home_dir()?.join(".cache")))
        .context("there is no home folder")?;
    let mut bash = Command::new("bash");
    bash.args(["-c", FETCH, "debian-arm64", package]).args(suite).stdin(Stdio::null());
    let folder =
        child::output(bash.env("DEBIAN_CACHE", cache.join("pvmfw")), "is not installed", MAX_PATH)?;
    Ok(OsString::from_vec(folder.trim_ascii_end().into()).into())
}

/// The kernel's own file in the unpacked package `linux`.
pub fn find_image(linux: &Path, release: &str) -> Result<PathBuf> {
    let places = [
        "Image".into(),
        format!("boot/vmlinuz-{release}"),
        format!("usr/lib/modules/{release}/vmlinuz"),
    ];
    let found = places.iter().map(|place| linux.join(place)).find(|path| path.is_file());
    found.with_context(|| format!("{} has none of {}", linux.display(), places.join(", ")))
}
