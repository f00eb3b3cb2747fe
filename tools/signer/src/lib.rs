//! Signs a vbmeta with a private key in a file, or through a helper program that keeps the key
//! elsewhere, as in an HSM.

#![allow(missing_docs, missing_debug_implementations, reason = "it is internal to the commands")]

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use avb::PublicKey;
use avb::sign::{Builder, SigningKey};
use files::{KEY, Scratch, key};
use processes::child;

const NO_HELPER: &str = "is not there; give the path of one program, without arguments";

/// The flags that name a signing helper, one for each of avbtool's two calling conventions.
#[derive(clap::Args)]
pub struct Helper {
    /// Sign with `PROGRAM ALGORITHM KEY`, which does raw RSA or pure ML-DSA from its standard input
    /// to its standard output. --key is then the public key
    #[arg(long, alias = "signing_helper", value_name = "PROGRAM", requires = "key")]
    signing_helper: Option<PathBuf>,
    /// Sign with `PROGRAM ALGORITHM KEY FILE`, which replaces the block in FILE with its signature
    #[arg(long, alias = "signing_helper_with_files", value_name = "PROGRAM", requires = "key")]
    #[arg(conflicts_with = "signing_helper")]
    signing_helper_with_files: Option<PathBuf>,
}

pub enum Signer<'a> {
    Private(Box<SigningKey>),
    Helper { program: &'a Path, with_files: bool, key: &'a Path, public: Vec<u8> },
}

impl Helper {
    pub fn program(&self) -> Option<&Path> {
        self.signing_helper.as_deref().or(self.signing_helper_with_files.as_deref())
    }

    pub fn signer<'a>(&'a self, key: &'a Path) -> Result<Signer<'a>> {
        Ok(match self.program() {
            None => Signer::Private(key::read_private(key)?.into()),
            Some(program) => {
                let with_files = self.signing_helper_with_files.is_some();
                Signer::Helper { program, with_files, key, public: key::read_public(key)? }
            }
        })
    }
}

impl Signer<'_> {
    /// The public key, in AVB's format.
    pub fn public_key(&self) -> &[u8] {
        match self {
            Self::Private(key) => key.public_key(),
            Self::Helper { public, .. } => public,
        }
    }

    /// Signs the vbmeta, verifies the signature, and returns the vbmeta.
    pub fn sign(&self, builder: &Builder) -> Result<Vec<u8>> {
        match self {
            Self::Private(key) => Ok(builder.sign(key)?),
            Self::Helper { program, with_files, key, public } => builder
                .sign_with(PublicKey::parse(public)?, |algorithm, block| {
                    run_helper(Command::new(program).arg(algorithm).arg(key), *with_files, block)
                })
                .with_context(|| format!("signing helper {}", program.display())),
        }
    }
}

/// Has the helper sign `block`. There is no time limit, since a helper may wait for a PIN or for a
/// touch.
fn run_helper(helper: &mut Command, with_files: bool, block: &[u8]) -> Result<Vec<u8>> {
    let folder = Scratch::new()?;
    let file = folder.path.join("block");
    fs::write(&file, block)?;
    if with_files {
        // Such a helper may print messages. They go to standard error, away from our own output.
        let running =
            child::Running::start(helper.arg(&file).stdout(std::io::stderr()), NO_HELPER)?;
        let status = running.wait()?;
        anyhow::ensure!(status.success(), "it failed ({status})");
        KEY.read(&file)
    } else {
        child::output(helper.stdin(File::open(&file)?), NO_HELPER, KEY.limit())
    }
}
