//! `bcc verify`: checks a chain, and attests a guest as a server would.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use bcc_handover::{Chain, Rejection};
use command::values;
use file_formats::chain;
use files::{BINDING, CHALLENGE, HANDOVER, KEY, Mistake, SIGNATURE, Want, spelling};
use serde_json::Value;
use terminal::{Code, Concerns, GOOD};

use crate::commands::attest::check_length;
use crate::commands::inspect::describe_chain;
use crate::commands::measure::predict;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("claim").multiple(true).args(["root", "kernel", "challenge"])))]
#[command(after_help = "Examples:
  pvmfw-tool bcc verify device.bcc
  pvmfw-tool bcc verify guest.chain --root device.chain --kernel Image.signed --initrd initrd.img --challenge challenge --signature signature --bind guest-key.der")]
pub struct Verify {
    /// A handover, a chain from `pvmfw-guest chain` or `bcc export`, or a certificate request
    #[arg(value_name = "F")]
    file: PathBuf,
    /// The device's root key, from `bcc export --root`. Or its chain, from `bcc export`, which also
    /// pins every stage before the guest
    #[arg(long, value_name = "KEY")]
    root: Option<PathBuf>,
    /// The signed kernel that must be the last stage
    #[arg(long, value_name = "F")]
    kernel: Option<PathBuf>,
    /// Its initrd
    #[arg(long, value_name = "F", requires = "kernel")]
    initrd: Option<PathBuf>,
    /// Its instance ID [default: any]
    #[arg(long, value_name = "HEX", requires = "kernel", value_parser = values::instance_id)]
    instance_id: Option<[u8; 64]>,
    /// The random bytes that the guest was given. Never use them twice
    #[arg(long, value_name = "F", requires = "signature")]
    challenge: Option<PathBuf>,
    /// The answer from `pvmfw-guest sign`, as bytes, hex or base64
    #[arg(long, value_name = "F", requires = "challenge")]
    signature: Option<PathBuf>,
    /// The guest's end of the channel as you see it, such as its public key. The answer must come
    /// from `pvmfw-guest sign --bind` with the same bytes
    #[arg(long, value_name = "F", requires = "challenge")]
    bind: Option<PathBuf>,
    /// Accept stages that are not in normal mode, whose secrets the host may know
    #[arg(long, requires = "claim")]
    allow_debug: bool,
}

impl Verify {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        facts["valid"] = false.into();
        let Err(error) = self.verify(facts) else { return Ok(()) };
        // Only a verdict on the guest has a code. A file that cannot be read has none.
        if let Some(rejection) = rejection_in(Mistake::behind(&error)) {
            facts["code"] = rejection.code().into();
            note!("code: {}", rejection.code());
        }
        Err(advise(error))
    }

    fn verify(&self, facts: &mut Value) -> Result<()> {
        let explain = |error| chain::explain(HANDOVER, &self.file, Want::Chain, error);
        let bytes = chain::read(HANDOVER, &self.file).map_err(explain)?;
        let chain = chain::parse(&bytes).map_err(Rejection::Chain);
        let chain = chain.with_context(|| HANDOVER.describe(&self.file)).map_err(explain)?;
        describe_chain(&chain, facts);
        list(&chain)?;
        let mut proven = vec!["every signature and link holds"];
        if !chain::is_exported(&bytes) {
            proven.push("the last key belongs to the CDI");
        }
        if self.root.is_some() || self.kernel.is_some() || self.challenge.is_some() {
            self.attest(&chain, &mut proven)?;
        }
        facts["valid"] = true.into();
        facts["checked"] = proven.clone().into();
        Ok(report!(GOOD, "valid: "; "{}", sentence(&proven))?)
    }

    fn attest(&self, chain: &Chain<'_>, proven: &mut Vec<&str>) -> Result<()> {
        let mut found = Concerns::default();
        let explain = |path, error| chain::explain(KEY, path, Want::Anchor, error);
        let root = self.root.as_deref().map(|path| {
            chain::read(KEY, path).map(|it| (path, it)).map_err(|error| explain(path, error))
        });
        let root = root.transpose()?;
        let anchor = root.as_ref().map(|(path, file)| {
            let what = || format!("{} is not a file from `bcc export`", path.display());
            chain::parse_anchor(file).with_context(what).map_err(|error| explain(path, error))
        });
        let anchor = anchor.transpose()?;
        if let Some(anchor) = &anchor {
            chain.check_origin(anchor)?;
            proven.push("it starts at the root");
        } else {
            found.danger(
                Code::AnyDevice,
                "without --root this proves nothing, since anyone can make such a chain; give the \
                 device's chain",
            );
        }
        if !self.allow_debug {
            chain.check_modes()?;
            proven.push("every stage is in normal mode");
        }
        if let Some(kernel) = &self.kernel {
            let release = predict(kernel, self.initrd.as_deref(), self.instance_id.as_ref())?;
            chain.check_guest(&release.stage, anchor.as_ref())?;
            found.extend(release.dangers()?);
            proven.push("it ends in this guest");
        }
        if let (Some(challenge), Some(signature)) = (&self.challenge, &self.signature) {
            let challenge = CHALLENGE.read(challenge)?;
            let signature = self
                .read_signature(signature)
                .map_err(|error| chain::explain(SIGNATURE, signature, Want::Signature, error))?;
            match &self.bind {
                Some(path) => {
                    chain.check_bound_answer(&challenge, &BINDING.read(path)?, &signature)
                }
                None => chain.check_answer(&challenge, &signature),
            }?;
            check_length(&challenge, &mut found);
            if self.kernel.is_none() {
                found.danger(
                    Code::AnyGuest,
                    "without --kernel the answer of any guest passes; give the signed kernel that \
                     you expect",
                );
            }
            proven.push("the challenge is answered");
            proven.extend(self.bind.as_ref().map(|_| "the answer is tied to this channel"));
        }
        Ok(found.raise()?)
    }

    fn read_signature(&self, path: &Path) -> Result<Vec<u8>> {
        let bytes = chain::read(SIGNATURE, path)?.to_vec();
        let (size, name) = (bytes.len(), SIGNATURE.describe(path));
        if !spelling::SIGNATURE_SIZES.contains(&size) {
            bail!(WrongSize {
                message: format!("{name}: it has {size} bytes, and a guest's has 64"),
                rejection: self.bind.as_ref().map_or(Rejection::Answer, |_| Rejection::BoundAnswer),
            });
        }
        Ok(bytes)
    }
}

/// A signature that no key could have made. It is a wrong answer too, with a clearer message.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct WrongSize {
    message: String,
    rejection: Rejection,
}

fn rejection_in(error: &anyhow::Error) -> Option<&Rejection> {
    error.downcast_ref().or(error.downcast_ref::<WrongSize>().map(|error| &error.rejection))
}

fn sentence(claims: &[&str]) -> String {
    match claims {
        [first @ .., last] if !first.is_empty() => format!("{}, and {last}", first.join(", ")),
        _ => claims.concat(),
    }
}

fn advise(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(Rejection::Extended(_)) => anyhow::anyhow!(
            "{error}; if it is a stage of the device's, give the device's chain as --root"
        ),
        Some(Rejection::Answer | Rejection::BoundAnswer) => anyhow::anyhow!(
            "{error}; if the guest signed with --bind, and only then, give the same bytes as --bind"
        ),
        _ => error,
    }
}

fn list(chain: &Chain<'_>) -> Result<()> {
    report!("root: {} key {}", chain.root_key().algorithm(), chain.root_key().id())?;
    for (number, stage) in (1..).zip(chain.certificates()) {
        let name = stage.name.as_deref().unwrap_or("unnamed");
        let version = stage.security_version.map(|n| format!(", version {n}")).unwrap_or_default();
        let (mode, algorithm) = (stage.mode, stage.key.algorithm());
        report!("{number}: {name}{version}, {mode} mode, {algorithm} key {}", stage.key.id())?;
    }
    Ok(())
}
