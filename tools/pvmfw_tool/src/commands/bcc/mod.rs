mod verify;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bcc_handover::{Algorithm, Handover, Mode, Stage};
use command::values::{self, one_of};
use file_formats::chain;
use files::{ANY, Access, HANDOVER, Want, key};
use serde_json::Value;
use zeroize::Zeroizing;

use super::inspect::describe_chain;

const MODES: [(&str, Mode); 2] = [("normal", Mode::Normal), ("debug", Mode::Debug)];
const ALGORITHMS: [(&str, Algorithm); 3] =
    [("ed25519", Algorithm::Ed25519), ("p256", Algorithm::P256), ("p384", Algorithm::P384)];

#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  pvmfw-tool bcc new -o device.bcc")]
pub enum Bcc {
    /// Make a handover from a random device secret, in place of a device's bootloader
    #[command(after_help = "Example:\n  pvmfw-tool bcc new -o device.bcc")]
    New {
        /// The mode of the chain. Under debug, the firmware applies debug policies
        #[arg(long, default_value = "normal", value_parser = one_of(MODES))]
        mode: Mode,
        /// The algorithm of its keys
        #[arg(long, default_value = "ed25519", value_parser = one_of(ALGORITHMS))]
        algorithm: Algorithm,
        /// Where to write it. It holds secrets. An earlier handover there is kept as F.old-N
        #[arg(short, long, value_name = "F")]
        output: PathBuf,
    },
    /// Derive the next stage's handover, as a bootloader does
    Extend(Extend),
    /// Write a handover's chain without its secrets, or its root key
    #[command(after_help = "Examples:
  pvmfw-tool bcc export device.bcc -o device.chain
  pvmfw-tool bcc export device.bcc --root -o root.key")]
    Export {
        /// A handover, a chain, or a certificate request
        #[arg(value_name = "F")]
        file: PathBuf,
        /// Write only the root key, as a COSE_Key
        #[arg(long)]
        root: bool,
        /// Where to write it
        #[arg(short, long, value_name = "F")]
        output: PathBuf,
    },
    /// Check a handover or a chain, and with more flags, attest a guest
    Verify(verify::Verify),
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  pvmfw-tool bcc extend loader.bcc --name pvmfw --code pvmfw.bin --authority key.pem -o pvmfw.bcc")]
pub struct Extend {
    /// The handover of the stage that runs now
    #[arg(value_name = "F")]
    file: PathBuf,
    /// The next stage's name
    #[arg(long, value_name = "NAME")]
    name: String,
    /// Its security version
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = values::number)]
    security_version: u64,
    /// Its code, whose SHA-512 is measured
    #[arg(long, value_name = "F")]
    code: PathBuf,
    /// The key that verified it, which is measured in AVB's format [default: none, and zeroes]
    #[arg(long, value_name = "KEY")]
    authority: Option<PathBuf>,
    /// Its mode
    #[arg(long, default_value = "normal", value_parser = one_of(MODES))]
    mode: Mode,
    /// Where to write its handover. It holds secrets
    #[arg(short, long, value_name = "F")]
    output: PathBuf,
}

impl Bcc {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        match self {
            Self::New { mode, algorithm, output } => new(*mode, *algorithm, output, facts),
            Self::Extend(command) => command.run(facts),
            Self::Export { file, root, output } => export(file, *root, output, facts),
            Self::Verify(command) => command.run(facts),
        }
    }
}

fn new(mode: Mode, algorithm: Algorithm, output: &Path, facts: &mut Value) -> Result<()> {
    let mut device_secret = Zeroizing::new([0; 32]);
    getrandom::fill(&mut *device_secret).context("the system has no entropy")?;
    let bytes = Handover::create(&device_secret, algorithm, &Stage::new("pvmfw", 1, mode))?;
    deliver(output, &bytes, &format!("{algorithm}, {mode} mode"), facts)
}

impl Extend {
    fn run(&self, facts: &mut Value) -> Result<()> {
        let inputs = [&self.file, &self.code].into_iter().chain(&self.authority);
        files::protect_inputs(inputs.map(PathBuf::as_path), &self.output)?;
        let mut stage = Stage::new(&self.name, self.security_version, self.mode);
        stage.code = Stage::digest(&ANY.read(&self.code)?);
        if let Some(path) = &self.authority {
            stage.authority = Stage::digest(&key::read_public(path)?);
        }
        let bytes = read_handover(&self.file)?;
        let next = Handover::verify(&bytes).and_then(|parent| parent.derive(&stage));
        let next = next.with_context(|| HANDOVER.describe(&self.file))?;
        deliver(&self.output, &next, &format!("{}, {} mode", self.name, self.mode), facts)
    }
}

/// The bytes of a handover that verifies.
pub fn read_handover(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    let read = || {
        let bytes = chain::read(HANDOVER, path)?;
        Handover::verify(&bytes).with_context(|| HANDOVER.describe(path))?;
        Ok(bytes)
    };
    read().map_err(|error| chain::explain(HANDOVER, path, Want::Handover, error))
}

fn deliver(output: &Path, bytes: &[u8], summary: &str, facts: &mut Value) -> Result<()> {
    let handover = Handover::verify(bytes)?;
    let summary = format!("{summary}, root {}", handover.root_key().id());
    super::deliver(output, bytes, Access::Secret, &summary, facts)?;
    describe_chain(handover.chain(), facts);
    Ok(())
}

fn export(file: &Path, only_root: bool, output: &Path, facts: &mut Value) -> Result<()> {
    files::protect_inputs([file], output)?;
    let explain = |error| chain::explain(HANDOVER, file, Want::Chain, error);
    let bytes = chain::read(HANDOVER, file).map_err(explain)?;
    let chain = chain::parse(&bytes).with_context(|| HANDOVER.describe(file)).map_err(explain)?;
    let root = chain.root_key();
    let (public, what) =
        if only_root { (root.to_cose(), "the") } else { (chain.to_bytes(), "the chain from") };
    let summary = format!("{what} root key {}", root.id());
    super::deliver(output, &public, Access::Public, &summary, facts)?;
    describe_chain(&chain, facts);
    Ok(())
}
