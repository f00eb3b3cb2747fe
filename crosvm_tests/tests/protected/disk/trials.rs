//! Many disks of the host's making, which one boot opens and reads one after the other.

use std::collections::HashSet;
use std::fmt::Write;

use super::rig::Rig;

/// The room of each disk, and of its data, on the two disks that the VM gets.
const SLOT: usize = 2 << 20;
pub const BLOCK: usize = 4096;

/// `try NUMBER RELEASE FLAG...` opens a disk, and copies its data out, with zeroes for each block
/// that cannot be read.
const TRY: &str = r#"
    try() {
        n=$1; become $2; shift 2; loop=$(losetup -f)
        losetup -o $((n * 2097152)) $loop /dev/vda
        disk $n open $loop data "$@" --allow same-label
        if [ -e /dev/mapper/data ]; then
            copy="dd if=/dev/mapper/data of=/dev/vdb iflag=direct"
            $copy bs=2M seek=$n 2>/dev/null || $copy bs=4096 seek=$((n * 512)) conv=noerror,sync 2>/dev/null
            pvmfw-guest disk close data >/dev/null 2>&1
        fi
        losetup -d $loop
    }
"#;

type Check<'a> = Box<dyn Fn(&Trial) + 'a>;

#[derive(Default)]
pub struct Trials<'a> {
    disks: Vec<u8>,
    script: String,
    checks: Vec<Check<'a>>,
}

/// What came of one disk.
pub struct Trial<'a> {
    /// The command's word and its exit status.
    pub said: &'a str,
    pub data: &'a [u8],
    pub before: &'a [u8],
    pub after: &'a [u8],
}

impl<'a> Trials<'a> {
    /// `call` is a release that the rig knows, and the flags for `disk open`.
    pub fn add(&mut self, disk: &[u8], call: &str, check: impl Fn(&Trial) + 'a) {
        assert!(disk.len() <= SLOT);
        writeln!(self.script, "try {} {call}", self.checks.len()).unwrap();
        self.checks.push(Box::new(check));
        self.disks.extend(disk);
        self.disks.resize(self.checks.len() * SLOT, 0);
    }

    /// The disk must be refused with `word`, and be left as it is.
    pub fn refuse(&mut self, disk: &[u8], call: &str, word: &'a str) {
        self.add(disk, call, move |trial| {
            assert_eq!(trial.said, format!("{word} 1"));
            assert!(trial.before == trial.after && trial.data.iter().all(|&byte| byte == 0));
        });
    }

    pub fn run(self, rig: &Rig) {
        rig.folder.write("disks", &self.disks);
        rig.folder.shell(&format!("truncate -s {} data", self.disks.len()));
        let console = rig.boot(2, &format!("{TRY}{}sync", self.script), "--disk disks --disk data");
        let (after, data) = (rig.folder.read("disks"), rig.folder.read("data"));
        for (number, check) in self.checks.iter().enumerate() {
            println!("disk {number}");
            let [before, after, data] =
                [&self.disks, &after, &data].map(|all| &all[number * SLOT..][..SLOT]);
            check(&Trial { said: console.said(&number.to_string()), data, before, after });
        }
    }
}

impl Trial<'_> {
    /// The numbers of the blocks that could not be read. Every other block must be as `expected`.
    #[track_caller]
    pub fn unreadable(&self, expected: &[u8]) -> Vec<usize> {
        let blocks = self.data.chunks(BLOCK).zip(expected.chunks(BLOCK)).enumerate();
        let others: Vec<_> = blocks.filter(|(_, (found, expected))| found != expected).collect();
        assert!(others.iter().all(|(_, (found, _))| *found == [0; BLOCK]), "wrong data was read");
        others.into_iter().map(|(number, _)| number).collect()
    }
}

/// The start of each sector of `disk` that looks like ciphertext or like tags.
pub fn noise(disk: &[u8]) -> HashSet<&[u8]> {
    let is_noise = |start: &&[u8]| start.iter().collect::<HashSet<_>>().len() > 24;
    disk.chunks(512).map(|sector| &sector[..32]).filter(is_noise).collect()
}
