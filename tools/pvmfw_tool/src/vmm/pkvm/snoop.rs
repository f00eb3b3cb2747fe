//! `--snoop`: the VM's memory as a curious host can read it.
//!
//! The VMM writes a draft: each readable page in its place, and behind all pages one byte for each,
//! which says whether the host could read it. The user gets the pages, and a summary of those bytes.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use files::output::{self, Output, Ready, Replacement};
use files::{Access, Scratch};
use linker::{GUEST_PAGES, IMAGE, PAGE_SIZE, RAM_START};
use serde_json::{Value, json};

use crate::vmm::VmFlags;
use crate::vmm::layout::Layout;

const READABLE: u8 = b'r';
const PRIVATE: u8 = b'p';
/// The firmware leaves the guest's handover at the start of the pages that it gives to the guest.
const HANDOVER: u64 = GUEST_PAGES.start;

pub struct Snoop {
    pub draft_path: PathBuf,
    draft: File,
    output: Replacement,
    /// The VM's addresses. The file starts at the first of them.
    memory: Range<u64>,
}

impl Snoop {
    pub fn new(path: &Path, flags: &VmFlags, layout: &Layout, folder: &Scratch) -> Result<Self> {
        files::protect_inputs(flags.files(), path)?;
        let Output::File(output) = Output::open(path, Access::Secret)? else {
            bail!("--snoop writes a regular file, and {} is none", path.display())
        };
        let memory = IMAGE.start..RAM_START + layout.memory;
        let (draft_path, size) = (folder.path.join("snoop"), memory.end - memory.start);
        let draft = File::create_new(&draft_path)?;
        draft.set_len((size + size / PAGE_SIZE).next_multiple_of(PAGE_SIZE))?;
        Ok(Self { draft_path, draft, output, memory })
    }

    /// Writes the user's file, and says what the host could read. `text` is that of `--snoop-at`.
    pub fn deliver(self, text: Option<&str>, facts: &mut Value) -> Result<()> {
        let size = self.memory.end - self.memory.start;
        let mut findings = vec![0; (size / PAGE_SIZE).try_into()?];
        self.draft.read_exact_at(&mut findings, size)?;
        if !findings.iter().all(|it| [READABLE, PRIVATE].contains(it)) {
            match text {
                Some(text) => bail!("nothing was snooped: the console did not show `{text}`"),
                None => bail!("nothing was snooped: the VM did not end by itself"),
            }
        }
        io::copy(&mut (&self.draft).take(size), &mut self.output.draft())
            .context("cannot write the file of --snoop")?;
        output::commit(vec![Ready::File(self.output)])?;

        let private = private_ranges(&findings, self.memory.start);
        let private_pages = findings.iter().filter(|&&it| it == PRIVATE).count();
        let is_readable = !private.iter().any(|range| range.contains(&HANDOVER));
        note!(
            "the host could not read {private_pages} of the VM's {} pages; it {} read the \
             handover at {HANDOVER:#x}",
            findings.len(),
            if is_readable { "could" } else { "could not" },
        );
        let private = private.iter().map(|it| json!({ "start": it.start, "end": it.end }));
        facts["snoop"] = json!({
            "start": self.memory.start,
            "end": self.memory.end,
            "handover": { "address": HANDOVER, "readable": is_readable },
            "private": private.collect::<Value>(),
        });
        Ok(())
    }
}

/// The addresses of each run of private pages, if the first page is at `start`.
fn private_ranges(findings: &[u8], mut start: u64) -> Vec<Range<u64>> {
    let mut ranges = Vec::new();
    for run in findings.chunk_by(|a, b| a == b) {
        let end = start + run.len() as u64 * PAGE_SIZE;
        ranges.extend((run[0] == PRIVATE).then_some(start..end));
        start = end;
    }
    ranges
}
