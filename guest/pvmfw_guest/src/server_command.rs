//! `pvmfw-guest request` and `unwrap`: the guest's side of `pvmfw-tool attest`.

use std::io::Write;
use std::path::{Path, PathBuf};

use pvmfw_guest::{Claims, GuestKey, Identity, ServerCertificates, Zeroizing};
use tempfile::NamedTempFile;

use crate::{Result, read_input};

#[derive(Default, PartialEq, Eq)]
pub struct ServerFlags {
    pub challenge: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    claims: Claims,
}

pub enum ServerTask {
    Request(Request),
    Unwrap(Unwrap),
}

pub struct Request {
    challenge: PathBuf,
    key: PathBuf,
    claims: Claims,
}

pub struct Unwrap {
    wrapped: PathBuf,
    challenge: PathBuf,
    key: PathBuf,
    ca: PathBuf,
}

impl ServerFlags {
    pub fn add_claim(&mut self, claim: &str) -> Result<()> {
        let (name, value) = claim.split_once('=').ok_or("give --claim as NAME=VALUE")?;
        Ok(self.claims.insert(name, value)?)
    }

    /// The task of `unwrap` if there is a `wrapped` file, and otherwise that of `request`.
    pub fn into_task(self, wrapped: Option<PathBuf>) -> Result<ServerTask> {
        let all = [&wrapped, &self.challenge, &self.key, &self.ca];
        if all.into_iter().flatten().filter(|path| *path == "-").count() > 1 {
            return Err("only one file can come from the input".into());
        }
        let (challenge, key) = self.challenge.zip(self.key).ok_or("give --challenge and --key")?;
        Ok(match (wrapped, self.ca) {
            (None, None) => ServerTask::Request(Request { challenge, key, claims: self.claims }),
            (None, Some(_)) => return Err("--ca is for `unwrap`".into()),
            _ if self.claims != Claims::default() => return Err("--claim is for `request`".into()),
            (Some(wrapped), Some(ca)) => ServerTask::Unwrap(Unwrap { wrapped, challenge, key, ca }),
            (Some(_), None) => {
                return Err(
                    "give the server's certificate as --ca, or the host could choose the secret"
                        .into(),
                );
            }
        })
    }
}

impl Request {
    pub fn run(&self, identity: &Identity) -> Result<String> {
        let challenge = read_input("challenge", &self.challenge)?;
        if self.key == Path::new("-") || self.key.symlink_metadata().is_ok() {
            return Ok(identity.request(&read_key(&self.key)?, &challenge, &self.claims)?);
        }
        let key = GuestKey::generate()?;
        let request = identity.request(&key, &challenge, &self.claims)?;
        store(&key, &self.key).map_err(|why| format!("cannot write {:?}: {why}", self.key))?;
        Ok(request)
    }
}

impl Unwrap {
    pub fn run(&self) -> Result<Zeroizing<Vec<u8>>> {
        let servers = ServerCertificates::parse(&read_input("certificate", &self.ca)?);
        let servers = servers.map_err(|why| format!("{:?}: {why}", self.ca))?;
        let challenge = read_input("challenge", &self.challenge)?;
        let wrapped = read_input("wrapped secret", &self.wrapped)?;
        let secret = read_key(&self.key)?.unwrap(&wrapped, &challenge, &servers);
        Ok(secret.map_err(|why| format!("{:?}: {why}", self.wrapped))?)
    }
}

fn read_key(path: &Path) -> Result<GuestKey> {
    let file = Zeroizing::new(read_input("key", path)?);
    Ok(GuestKey::parse(&file).map_err(|why| format!("{path:?}: {why}"))?)
}

/// Writes the key whole or not at all, for its owner alone, and never over another file.
fn store(key: &GuestKey, path: &Path) -> Result<()> {
    let mut file = NamedTempFile::new_in(path.parent().ok_or("it is not a file's name")?)?;
    file.write_all(key.to_pem()?.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist_noclobber(path)?;
    Ok(())
}
