//! The flags for config entries 4 to 6.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use command::values;
use config_header::{Entry, ReservedBlob, RollbackPolicy, write_keys};
use file_formats::firmware::read_guest_key;
use files::RESERVED_BLOB;
use zeroize::Zeroizing;

#[derive(clap::Args)]
pub struct Tables {
    /// Give the guest with this signed name a file, in a page of its own (config 1.3); may be
    /// repeated
    #[arg(long, value_name = "NAME:COMPATIBLE[:no-map]:F", value_parser = reserved)]
    reserved_memory: Vec<Reserved>,
    /// Another key that may sign guests (config 1.4); may be repeated
    #[arg(long, value_name = "KEY")]
    extra_key: Vec<PathBuf>,
    /// Pin a signed name to a rollback index, or to `forbidden`, and to --avb-key or to an
    /// --extra-key, counted from 0 (config 1.4); may be repeated
    #[arg(long, value_name = "NAME:INDEX[:KEY]", value_parser = policy)]
    rollback_policy: Vec<Policy>,
}

#[derive(Clone)]
struct Reserved {
    name: String,
    compatible: String,
    no_map: bool,
    file: PathBuf,
}

fn reserved(text: &str) -> Result<Reserved, &'static str> {
    let [name, compatible, rest] =
        text.splitn(3, ':').filter(|part| !part.is_empty()).collect::<Vec<_>>()[..]
    else {
        return Err("give it as NAME:COMPATIBLE:F or NAME:COMPATIBLE:no-map:F");
    };
    let file = rest.strip_prefix("no-map:");
    Ok(Reserved {
        name: name.into(),
        compatible: compatible.into(),
        no_map: file.is_some(),
        file: file.unwrap_or(rest).into(),
    })
}

#[derive(Clone)]
struct Policy {
    name: String,
    index: Option<u64>,
    key: Option<u16>,
}

fn policy(text: &str) -> Result<Policy, String> {
    let (name, index, key) = match text.split(':').collect::<Vec<_>>()[..] {
        [name, index] if !name.is_empty() => (name, index, None),
        [name, index, key] if !name.is_empty() => (name, index, Some(key)),
        _ => return Err("give it as NAME:INDEX or NAME:INDEX:KEY".into()),
    };
    let index = Some(index)
        .filter(|&index| index != "forbidden")
        .map(values::between::<0, { u64::MAX - 1 }>);
    let key = key.map(|key| {
        u16::try_from(values::number(key)?)
            .or(Err("KEY is the number of an --extra-key".to_owned()))
    });
    Ok(Policy { name: name.into(), index: index.transpose()?, key: key.transpose()? })
}

impl Tables {
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.reserved_memory
            .iter()
            .map(|blob| &blob.file)
            .chain(&self.extra_key)
            .map(PathBuf::as_path)
    }

    /// The blob of each entry that has a record.
    pub fn build(&self) -> Result<Vec<(Entry, Zeroizing<Vec<u8>>)>> {
        let all = [
            (Entry::ReservedMemory, self.reserved_memory.len(), self.reserved()?),
            (Entry::Keys, self.extra_key.len(), self.keys()?),
            (Entry::RollbackPolicies, self.rollback_policy.len(), self.policies()?),
        ];
        Ok(all
            .into_iter()
            .filter(|(_, count, _)| *count > 0)
            .map(|(entry, _, blob)| (entry, blob.into()))
            .collect())
    }

    fn reserved(&self) -> Result<Vec<u8>> {
        let read = |blob: &Reserved| {
            let bytes = RESERVED_BLOB.read_secret(&blob.file)?;
            ensure!(!bytes.is_empty(), "{}: it is empty", RESERVED_BLOB.describe(&blob.file));
            Ok(bytes)
        };
        let contents = self.reserved_memory.iter().map(read).collect::<Result<Vec<_>>>()?;
        let pairs = self.reserved_memory.iter().zip(&contents);
        let blobs: Vec<_> = pairs
            .map(|(blob, bytes)| {
                ReservedBlob::new(&blob.name, &blob.compatible, bytes, blob.no_map)
            })
            .collect();
        Ok(ReservedBlob::write_all(&blobs)?)
    }

    fn keys(&self) -> Result<Vec<u8>> {
        let keys =
            self.extra_key.iter().map(|path| read_guest_key(path)).collect::<Result<Vec<_>>>()?;
        Ok(write_keys(&keys.iter().map(Vec::as_slice).collect::<Vec<_>>())?)
    }

    fn policies(&self) -> Result<Vec<u8>> {
        let mut policies = Vec::<RollbackPolicy<'_>>::new();
        for Policy { name, index, key } in &self.rollback_policy {
            let has_key = key.is_none_or(|key| usize::from(key) < self.extra_key.len());
            ensure!(has_key, "the policy for {name} names an --extra-key that is not given");
            ensure!(policies.iter().all(|other| other.name != name), "{name} has two policies");
            policies.push(RollbackPolicy::new(name, *index, *key));
        }
        Ok(RollbackPolicy::write_all(&policies)?)
    }
}
