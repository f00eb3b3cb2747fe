//! `attest`: checks a guest's request against a policy, and gives it a certificate or a secret.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use bcc_handover::{MIN_CHALLENGE, Mode, check_challenge, instance_hash};
use command::values;
use files::{Access, CERTIFICATE, CHALLENGE, KEY, Mistake, POLICY, REQUEST, SECRET, Want};
use pvmfw_attest::{Admitted, Policy, Rejection, Request, Server, ServerCertificates};
use serde_json::{Map, Value, json};
use terminal::{Code, Concerns, GOOD};

/// Nothing takes a certificate back, so none may live long.
const MAX_LIFETIME: u64 = 30 * 24 * 3600;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("outputs").multiple(true).args(["out_cert", "out_secret"]).requires("ca")))]
#[command(after_help = "Examples:
  pvmfw-tool attest request.pem --policy policy.toml --challenge challenge
  pvmfw-tool attest request.pem --policy policy.toml --challenge challenge --ca ca.pem --ca-key ca.key --out-cert guest.pem --name notes --secret password --out-secret wrapped.pem")]
pub struct Attest {
    /// The request from `pvmfw-guest request`
    #[arg(value_name = "REQUEST")]
    request: PathBuf,
    /// The policy from `pvmfw-tool policy add`
    #[arg(long, value_name = "F")]
    policy: PathBuf,
    /// The random bytes that the guest was given. Never use them twice
    #[arg(long, value_name = "F")]
    challenge: PathBuf,
    /// The name that the guest must have. --secret needs it if the policy has several [default: any]
    #[arg(long, value_name = "NAME")]
    name: Option<String>,
    /// The instance ID that the guest must have [default: any]
    #[arg(long, value_name = "HEX", value_parser = values::instance_id)]
    instance_id: Option<[u8; 64]>,
    /// The certificate of your certificate authority, and any others on its way to a root
    #[arg(long, value_name = "CERT", requires_all = ["ca_key", "outputs"])]
    ca: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "KEY", requires = "ca")]
    ca_key: Option<PathBuf>,
    /// Where to write the guest's certificate
    #[arg(long, value_name = "F")]
    out_cert: Option<PathBuf>,
    /// How long that certificate is valid, up to 30 days
    #[arg(long, value_name = "SECONDS", default_value = "86400", requires = "out_cert")]
    #[arg(value_parser = values::between::<1, MAX_LIFETIME>)]
    valid_for: u64,
    /// A secret for the guest, of up to 256 KiB
    #[arg(long, value_name = "F", requires = "out_secret")]
    secret: Option<PathBuf>,
    /// Where to write that secret, wrapped for `pvmfw-guest unwrap`
    #[arg(long, value_name = "F", requires = "secret")]
    out_secret: Option<PathBuf>,
}

impl Attest {
    pub fn run(&self, facts: &mut Value) -> Result<()> {
        facts["valid"] = false.into();
        self.attest(facts).inspect_err(|error| {
            // Only a verdict on the guest has a code. A fault in the server's own files has none.
            if let Some(rejection) = Mistake::behind(error).downcast_ref::<Rejection>() {
                facts["code"] = rejection.code().into();
                note!("code: {}", rejection.code());
            }
        })
    }

    fn attest(&self, facts: &mut Value) -> Result<()> {
        self.protect_files()?;
        // `admit` refuses a short challenge, in a way that --allow can lift.
        let policy = super::policy::read(&self.policy, Policy::parse)?.allowing_short_challenges();
        let server = self.ca.as_deref().zip(self.ca_key.as_deref()).map(read_server).transpose()?;
        let guest = self.admit(&policy)?;

        let mut outputs: Vec<(&Path, String)> = Vec::new();
        if let Some((server, path)) = server.as_ref().zip(self.out_cert.as_deref()) {
            outputs.push((path, server.issue(&guest, Duration::from_secs(self.valid_for))?));
        }
        if let (Some(server), Some(secret), Some(path)) = (&server, &self.secret, &self.out_secret)
        {
            let wrapped = server.wrap(&guest, &SECRET.read_secret(secret)?);
            outputs.push((path, wrapped.with_context(|| SECRET.describe(secret))?));
        }
        let written = outputs.iter().map(|(path, text)| (*path, text.as_bytes(), Access::Public));
        let kept = files::write_together(written)?;
        *facts = describe(&guest);
        super::record_kept(&kept, facts);
        outputs.iter().for_each(|(path, _)| note!("wrote {}", path.display()));

        let Admitted { name, rollback_index, device, .. } = &guest;
        // An output may be going to the standard output, and nothing else may then.
        let message = format_args!("release {rollback_index} of {name:?}, on the device {device}");
        match outputs[..] {
            [] => report!(GOOD, "admitted: "; "{message}")?,
            _ => terminal::note(GOOD, "admitted: ", message),
        }
        Ok(())
    }

    fn protect_files(&self) -> Result<()> {
        let inputs = [&self.request, &self.policy, &self.challenge].into_iter();
        let inputs = inputs.chain([&self.ca, &self.ca_key, &self.secret].into_iter().flatten());
        for output in [&self.out_cert, &self.out_secret].into_iter().flatten() {
            files::protect_inputs(inputs.clone().map(PathBuf::as_path), output)?;
        }
        files::keep_apart(self.out_cert.as_deref(), self.out_secret.as_deref())
    }

    fn admit(&self, policy: &Policy) -> Result<Admitted> {
        let challenge = CHALLENGE.read(&self.challenge)?;
        let read = || {
            let request = Request::parse(&files::without_bom(&REQUEST.read(&self.request)?));
            request.with_context(|| REQUEST.describe(&self.request))
        };
        let request =
            read().map_err(|it| REQUEST.explain(&self.request, Want::GuestRequest, it))?;
        let guest = policy.check(&request, &challenge)?;
        if self.instance_id.is_some_and(|id| guest.instance_hash != Some(instance_hash(&id))) {
            return Err(Rejection::from(bcc_handover::Rejection::Instance).into());
        }
        if let Some(expected) = self.name.clone().filter(|name| *name != guest.name) {
            let found = guest.name;
            return Err(Rejection::from(bcc_handover::Rejection::Name { found, expected }).into());
        }

        let (mut found, has_secret) = (Concerns::default(), self.secret.is_some());
        let subject = POLICY.describe(&self.policy);
        check_length(&challenge, &mut found);
        if guest.mode != Mode::Normal {
            let message = format!(
                "{subject} admits this debuggable guest, whose host can learn its key and any \
                 secret; list it in a policy of its own"
            );
            found.danger_if(has_secret, Code::DebugMode, message);
        }
        if has_secret && policy.has_several_guests(self.name.as_deref()) {
            let message = format!(
                "{subject} lists more than one guest, and the secret would go to whichever asks; \
                 say whose it is with --name, and sign each guest with a --name of its own"
            );
            found.danger(Code::SecretUnnamed, message);
        }
        Ok(found.raise().map(|()| guest)?)
    }
}

pub fn check_length(challenge: &[u8], found: &mut Concerns) {
    if let Err(why) = check_challenge(challenge) {
        found.danger(
            Code::ShortChallenge,
            format!("{why}; use {MIN_CHALLENGE} random ones or more"),
        );
    }
}

fn read_server((certificates, key): (&Path, &Path)) -> Result<Server> {
    let read = || {
        let file = files::without_bom(&CERTIFICATE.read(certificates)?);
        let parsed = ServerCertificates::parse(&file);
        parsed.with_context(|| CERTIFICATE.describe(certificates))
    };
    let certificates =
        read().map_err(|it| CERTIFICATE.explain(certificates, Want::Certificate, it))?;
    let read = || {
        let server = Server::new(certificates, &files::without_bom(&KEY.read_secret(key)?));
        server.with_context(|| KEY.describe(key))
    };
    read().map_err(|it| KEY.explain(key, Want::Certificate, it))
}

fn describe(guest: &Admitted) -> Value {
    let claims = guest.claims.iter().map(|(name, value)| (name.into(), value.into()));
    json!({
        "valid": true,
        "name": guest.name,
        "rollback_index": guest.rollback_index,
        "mode": guest.mode.to_string(),
        "instance_hash": guest.instance_hash.map(hex::encode),
        "device": guest.device,
        "dns": guest.dns,
        "claims": claims.collect::<Map<String, Value>>(),
    })
}
