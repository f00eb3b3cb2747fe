//! What a boot left: its exit status, its console and its memory.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::process::Output;

use dtbo_apply::{Blob, Tree};
use pvmfw_core::{Cause, Reason};

use crate::firmware::BINARY;

const QEMU_RAM_START: u64 = 0x4000_0000;

/// A boot that has ended.
#[derive(Debug)]
pub struct Outcome {
    /// The tool's exit status.
    pub status: Option<i32>,
    /// The console, without carriage returns.
    pub console: String,
    /// The tool's own messages.
    pub errors: String,
    ram: Option<File>,
    tree_address: u64,
}

impl Outcome {
    pub(crate) fn new(output: Output, ram: Option<File>, tree_address: u64) -> Self {
        Self { ram, tree_address, ..Self::of(&output) }
    }

    /// What a call of `run` printed. It has no memory to look into.
    pub fn of(output: &Output) -> Self {
        let text = |bytes| String::from_utf8_lossy(bytes).replace('\r', "");
        Self::without_memory(output.status.code(), &text(&output.stdout), &text(&output.stderr))
    }

    pub(crate) fn without_memory(status: Option<i32>, console: &str, errors: &str) -> Self {
        Self { status, console: console.into(), errors: errors.into(), ram: None, tree_address: 0 }
    }

    /// Demands that the guest ran and powered off.
    #[track_caller]
    pub fn booted(self) -> Self {
        assert_eq!(self.status, Some(0), "{}{}", self.console, self.errors);
        assert!(!self.console.contains("PVM_FIRMWARE_"), "{}", self.console);
        self
    }

    /// Demands a refusal with this cause, after which no guest ran and no secret is left.
    #[track_caller]
    pub fn refused(self, reason: Reason, cause: &str) -> Self {
        self.assert_reported(reason, cause);
        assert_eq!(self.residue(), [0u64; 0], "the firmware's memory is not wiped");
        self
    }

    /// Like [`refused`](Self::refused), without the look at memory.
    #[track_caller]
    pub fn assert_reported(&self, reason: Reason, cause: &str) {
        // Every test guest powers off, which would give status 0.
        assert_eq!(self.status, Some(1), "{}{}", self.console, self.errors);
        let lines: Vec<_> = self.console.lines().rev().collect();
        assert_eq!(lines.first(), Some(&reason.as_str()), "{}{}", self.console, self.errors);
        assert!(
            lines[1].starts_with("pvmfw: refused: ") && lines[1].contains(cause),
            "{}",
            self.console
        );
        assert_ne!(self.cause(), Cause::Other);
        assert!(self.errors.contains(reason.as_str()), "{}", self.errors);
    }

    /// The cause whose code the firmware printed.
    #[track_caller]
    pub fn cause(&self) -> Cause {
        let code = self.field("pvmfw: code");
        *Cause::ALL.iter().find(|cause| cause.code() == code).expect(code)
    }

    /// The rest of the console's line that starts with `name` and a colon.
    #[track_caller]
    pub fn field(&self, name: &str) -> &str {
        let value =
            self.console.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
        value.unwrap_or_else(|| panic!("no {name} in:\n{}", self.console))
    }

    /// Demands that [`PROBE`](crate::PROBE) found the registers as Linux's boot protocol wants
    /// them, and nothing in the firmware's memory but a handover. Returns that handover.
    pub fn assert_clean_entry(&self, tree: u64) -> Vec<u8> {
        assert_eq!(self.field("x"), format!("[{tree:x}{}]", ", 0".repeat(31)));
        assert_eq!(self.field("v"), format!("[0{}]", ", 0".repeat(31)));
        const MMU_AND_DATA_CACHE: u64 = 0b101;
        assert_eq!(u64::from_str_radix(self.field("sctlr"), 16).unwrap() & MMU_AND_DATA_CACHE, 0);
        assert_eq!((self.field("daif"), self.field("level")), ("3c0", "1"));

        let found =
            self.console.lines().filter_map(|line| line.strip_prefix("memory ")?.split_once(": "));
        let mut seen = Vec::new();
        for (address, bytes) in found {
            assert_eq!(
                u64::from_str_radix(address, 16).unwrap(),
                linker::GUEST_PAGES.start + seen.len() as u64
            );
            seen.extend(hex::decode(bytes).unwrap());
        }
        let size = bcc_handover::Handover::verify(&seen).unwrap().size();
        assert!(seen[size..].iter().all(|&byte| byte == 0));
        seen
    }

    /// Part of the VM's memory.
    pub fn memory(&self, range: Range<u64>) -> Vec<u8> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.ram.as_ref().unwrap().read_exact_at(&mut bytes, range.start - QEMU_RAM_START).unwrap();
        bytes
    }

    /// The pages behind pvmfw.bin, up to the end of scratch, that are not all zero.
    pub fn residue(&self) -> Vec<u64> {
        let start = linker::IMAGE.start + config_header::offset_after(BINARY.len() as u32);
        let memory = self.memory(start..linker::SCRATCH.end);
        let pages = (start..).step_by(4096).zip(memory.chunks(4096));
        pages.filter(|(_, page)| **page != [0; 4096]).map(|(address, _)| address).collect()
    }

    /// The tree that the guest got.
    pub fn tree(&self) -> Tree {
        let start = self.tree_address;
        let size = Blob::declared_size(&self.memory(start..start + 40)).unwrap();
        Tree::parse(&self.memory(start..start + size as u64)).unwrap()
    }

    /// The pages that the guest's tree names as its handover.
    pub fn handover(&self) -> Vec<u8> {
        let tree = self.tree();
        let reg =
            tree.node("/reserved-memory/dice").unwrap().property("reg").unwrap().as_chunks().0;
        let [start, size] = [reg[0], reg[1]].map(u64::from_be_bytes);
        self.memory(start..start + size)
    }
}
