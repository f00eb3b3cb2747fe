//! Prepares the writing of a verified root disk. Its destination does not change until the caller
//! commits it.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use files::Access;
use files::in_use::Purpose;
use files::output::{Output, Ready, Tail};

use super::write::{root_hash, write, write_tree};
use super::{Digest, Geometry, input};

const CHANGED: &str = "another program changed the root disk meanwhile; try again";

/// Hashes the image at `input`. If `output` is the same file or device, the tree is going to be
/// appended and nothing is copied.
pub fn prepare(input: &Path, output: &Path) -> Result<(Ready<'static>, Geometry, Digest)> {
    let open = |purpose| {
        input::open_for(purpose, input).with_context(|| format!("root disk {}", input.display()))
    };
    if files::is_same(input, output) {
        let (file, size, geometry) = open(Purpose::Write)?;
        let tail = Tail::new(output, file, geometry.data_size, geometry.size())?;
        let root = write_tree(tail.disk(), size, geometry, tail.draft())?;
        return Ok((Ready::Tail(tail), geometry, root));
    }

    files::protect_inputs([input], output)?;
    let output = Output::open(output, Access::Public)?;
    let (file, size, geometry) = open(Purpose::Read)?;
    match output {
        Output::File(copy) => {
            let before = file.metadata()?.modified()?;
            let root = write(&file, size, geometry, copy.draft())?;
            ensure!(file.metadata()?.modified()? == before, CHANGED);
            Ok((Ready::File(copy), geometry, root))
        }
        // A device cannot be written until all else has succeeded, and the signature needs the
        // root hash before that. So the data is read twice.
        Output::Direct(place) => {
            let root = root_hash(&file, size, geometry)?;
            let ready = place.defer(geometry.size(), &[], move |disk| {
                ensure!(write(&file, size, geometry, disk)? == root, CHANGED);
                Ok(())
            })?;
            Ok((ready, geometry, root))
        }
    }
}
