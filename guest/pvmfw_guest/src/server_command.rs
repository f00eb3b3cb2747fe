//! `pvmfw-guest request` and `unwrap`: the guest's side of `pvmfw-tool attest`.

use std::fs::{self, File};
use std::path::{self, Path, PathBuf};

use pvmfw_guest::{Claims, Error, GuestKey, Identity, ServerCertificates, Zeroizing};

use crate::{Failure, Result, note, read_input, secret_file};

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
        let (path, is_input) = (&self.key, self.key == Path::new("-"));
        // Two requests at once must not each make a key, since only one would be left.
        let _turn = (!is_input).then(|| lock_folder(path)).transpose()?;
        if is_input || path.symlink_metadata().is_ok() {
            let file = Zeroizing::new(read_input("key", path)?);
            let explain = |why: Error| Failure::new(format!("{path:?}: {why}"), why.danger());
            match identity.read_key(&file).map_err(explain)? {
                Some(key) => return Ok(identity.request(&key, &challenge, &self.claims)?),
                None if is_input => return Err("another release has made this key".into()),
                None => note(&format!("another release has made {path:?}, so it gets a new key")),
            }
        }
        let key = GuestKey::generate()?;
        let request = identity.request(&key, &challenge, &self.claims)?;
        secret_file::write(path, identity.write_key(&key)?.as_bytes())?;
        Ok(request)
    }
}

fn lock_folder(file: &Path) -> Result<File> {
    let lock = || {
        let file = fs::canonicalize(file).or_else(|_| path::absolute(file))?;
        let folder = File::open(file.parent().unwrap_or(&file))?;
        folder.lock().map(|()| folder)
    };
    Ok(lock().map_err(|why| format!("cannot write {file:?}: {why}"))?)
}

impl Unwrap {
    pub fn inputs(&self) -> [&Path; 4] {
        [&self.wrapped, &self.challenge, &self.key, &self.ca]
    }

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
