use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bcc_handover::{Algorithm, Handover, Mode, Stage};
use serde_json::Value;
use zeroize::Zeroizing;

use crate::files::{Access, HANDOVER};
use crate::values::one_of;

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
        /// Where to write it. It holds secrets
        #[arg(short, long, value_name = "F")]
        output: PathBuf,
    },
    /// Check every signature and link of a handover, and list its chain
    #[command(after_help = "Example:\n  pvmfw-tool bcc verify device.bcc")]
    Verify {
        /// The handover
        #[arg(value_name = "F")]
        file: PathBuf,
    },
}

impl Bcc {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        match self {
            Self::New { mode, algorithm, output } => new(*mode, *algorithm, output, facts),
            Self::Verify { file } => verify(file, facts),
        }
    }
}

fn new(mode: Mode, algorithm: Algorithm, output: &Path, facts: &mut Value) -> Result<()> {
    let mut device_secret = Zeroizing::new([0; 32]);
    getrandom::fill(&mut *device_secret).context("the system has no entropy")?;
    let bytes = Handover::create(&device_secret, algorithm, &Stage::new("pvmfw", 1, mode))?;
    let root = Handover::verify(&bytes)?.root_key().id();
    let summary = format!("{algorithm}, {mode} mode, root {root}");
    super::deliver(output, &bytes, Access::Secret, &summary, facts)?;
    super::inspect::describe_chain(&Handover::verify(&bytes)?, facts);
    Ok(())
}

fn verify(file: &Path, facts: &mut Value) -> Result<()> {
    let bytes = HANDOVER.read_secret(file)?;
    let handover = Handover::verify(&bytes).with_context(|| HANDOVER.describe(file))?;
    super::inspect::describe_chain(&handover, facts);
    facts["valid"] = true.into();
    report!("root: {} key {}", handover.root_key().algorithm(), handover.root_key().id())?;
    for (number, stage) in (1..).zip(handover.certificates()) {
        let name = stage.name.as_deref().unwrap_or("unnamed");
        let version = stage.security_version.map(|n| format!(", version {n}")).unwrap_or_default();
        let (mode, algorithm) = (stage.mode, stage.key.algorithm());
        report!("{number}: {name}{version}, {mode} mode, {algorithm} key {}", stage.key.id())?;
    }
    Ok(report!("valid: every signature and link holds, and the last key belongs to the CDI")?)
}
