//! `pvmfw-guest disk`: its arguments, and what it says.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use pvmfw_guest::KeyId;
use pvmfw_guest::disk::{self, Disk, Format, Name, SectorSize};

use crate::{Call, Failure, Result, note, print, secret};

/// The flags that only `disk` takes.
#[derive(Default, PartialEq)]
pub struct DiskFlags {
    pub label: Option<OsString>,
    pub old_label: Option<OsString>,
    pub floor: Option<u64>,
    pub retired: Option<KeyId>,
    pub sector_size: Option<u64>,
    pub is_forced: bool,
}

pub struct DiskTask {
    label: OsString,
    /// The retired key whose data `open` or `import` takes.
    retired: Option<KeyId>,
    action: Action,
}

enum Action {
    Format { device: PathBuf, format: Format },
    Open { device: PathBuf, name: Name, floor: Option<u64> },
    Close { name: Name },
    Import { old: PathBuf, old_label: OsString, index: u64, device: PathBuf, format: Format },
}

impl DiskTask {
    /// `words` are those behind `disk`.
    pub fn parse(words: &[OsString], mut flags: DiskFlags, mut index: Option<u64>) -> Result<Self> {
        if [&flags.label, &flags.old_label].into_iter().flatten().any(|it| it.is_empty()) {
            return Err("a label cannot be empty".into());
        }
        let name = |word: &OsString| word.to_string_lossy().parse::<Name>();
        let (verb, rest) = words.split_first().ok_or("give format, open, close or import")?;
        // Each action takes its flags, so those that are left do not belong to it.
        let action = match (verb.as_bytes(), rest) {
            (b"format", [device]) => {
                Action::Format { device: device.into(), format: flags.take_format()? }
            }
            (b"open", [device, word]) => {
                Action::Open { device: device.into(), name: name(word)?, floor: flags.floor.take() }
            }
            (b"close", [word]) => Action::Close { name: name(word)? },
            (b"import", [old, device]) => {
                let (old_label, index) = flags.old_label.take().zip(index.take()).ok_or(
                    "give the old disk's --old-label and --rollback-index, \
                     since a wrong secret would import noise",
                )?;
                let format = flags.take_format()?;
                Action::Import { old: old.into(), old_label, index, device: device.into(), format }
            }
            _ => return Err("there is no such disk command, or it takes other arguments".into()),
        };
        let label = flags.label.take_if(|_| !matches!(action, Action::Close { .. }));
        let takes_data = matches!(action, Action::Open { .. } | Action::Import { .. });
        let retired = flags.retired.take_if(|_| takes_data);
        if flags != DiskFlags::default() || index.is_some() {
            return Err(format!("a flag is not for `disk {}`", verb.display()).into());
        }
        Ok(Self { label: label.unwrap_or("data".into()), retired, action })
    }

    /// Prints the outcome's word for a script, and a sentence for a reader.
    pub fn run(&self, call: &Call) -> Result<()> {
        let outcome = self.act(call);
        let word = outcome.as_ref().map_or_else(disk::Error::word, |(word, _)| word);
        let printed = print(format!("{word}\n").as_bytes());
        let subject = match &self.action {
            Action::Close { name } => format!("/dev/mapper/{name}"),
            Action::Format { device, .. }
            | Action::Open { device, .. }
            | Action::Import { device, .. } => device.to_string_lossy().escape_debug().to_string(),
        };
        let (_, sentence) = outcome
            .map_err(|error| Failure::new(format!("{word}: {subject}: {error}"), error.danger()))?;
        note(&format!("{word}: {subject}: {sentence}"));
        printed
    }

    fn act(&self, call: &Call) -> std::result::Result<(&'static str, String), disk::Error> {
        let sysroot = &call.sysroot;
        let disk = |device: &Path| Disk::new(device, self.label.as_bytes()).under(sysroot);
        Ok(match &self.action {
            Action::Format { device, format } => {
                let size = disk(device).format(&call.identity_to_seal()?, *format)?;
                ("formatted", format!("it has room for {size} bytes"))
            }
            Action::Open { device, name, floor } => {
                let place = format!("its data is at /dev/mapper/{name}");
                let disk = self.retired.into_iter().fold(disk(device), Disk::admitting_retired_key);
                let opened = disk.open(&call.identity()?, name, *floor)?;
                if let Some(first) = opened.first_lost {
                    note(&format!(
                        "warning: the move has left out {} changed or unreadable sectors, from byte \
                         {first} on; each is an I/O error until it is written again [lost-sectors]",
                        opened.lost_sectors
                    ));
                }
                let key = opened.retired_key.map(|key| format!(" under the retired key {key}"));
                match opened.moved_from {
                    None => ("opened", place),
                    Some(old) => {
                        let secret = format!("release {old}'s secret{}", key.unwrap_or_default());
                        ("moved", format!("it went from {secret} to ours; {place}"))
                    }
                }
            }
            Action::Close { name } => {
                disk::close_under(sysroot, name)?;
                ("closed", "all of its data is on the disk".into())
            }
            Action::Import { old, old_label, index, device, format } => {
                let identity = call.identity_to_seal()?;
                let key = secret(&identity, self.retired, old_label.as_bytes(), Some(*index))?;
                let size = disk(device).import(&identity, old, &key, *format)?;
                let advice = "check the data, since the host may have changed it";
                ("imported", format!("it has room for {size} bytes, and holds {old:?}; {advice}"))
            }
        })
    }
}

impl DiskFlags {
    fn take_format(&mut self) -> Result<Format> {
        let mut format = Format::default();
        format.may_destroy = std::mem::take(&mut self.is_forced);
        let size = |bytes| SectorSize::from_bytes(bytes).ok_or("--sector-size is 512 or 4096");
        format.sector_size = self.sector_size.take().map(size).transpose()?;
        Ok(format)
    }
}
