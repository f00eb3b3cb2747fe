//! The `pvmfw-guest` command.

mod disk_command;
mod failure;
mod secret_file;
mod server_command;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use lexopt::prelude::*;
use pvmfw_guest::{Danger, Identity, KeyId, Zeroizing};

use self::disk_command::{DiskFlags, DiskTask};
use self::failure::{Failure, Result};
use self::secret_file::Redirection;
use self::server_command::{ServerFlags, ServerTask};

const HELP: &str = "\
Gives a guest of pvmfw its chain, its answers to challenges, its secrets and an encrypted data disk.
It needs root.

Usage:
  pvmfw-guest show              list the stages from the device's root key to this guest
  pvmfw-guest chain             write their certificates, for `pvmfw-tool bcc verify`
  pvmfw-guest sign CHALLENGE    write the answer to the bytes in that file, or in - for input
  pvmfw-guest request           write a certificate request, for `pvmfw-tool attest`
  pvmfw-guest unwrap WRAPPED    write the secret that `pvmfw-tool attest` has wrapped in that file
  pvmfw-guest secret LABEL      write a secret that is this guest's, for that purpose alone
  pvmfw-guest wipe              erase the handover, so that no secret is found until the next boot
  pvmfw-guest disk format DEVICE        make a blank disk a data disk, full of zeroes
  pvmfw-guest disk open DEVICE NAME     show its data as /dev/mapper/NAME; a changed block is an error
  pvmfw-guest disk close NAME           take that device away again
  pvmfw-guest disk import OLD DEVICE    like format, with the data of the plain dm-crypt disk OLD

Options:
  --bind F              tie the answer to the guest's own end of a channel, such as its public key
  --challenge F         the server's random bytes; `request` and `unwrap` need this and --key
  --key F               the guest's private key on P-256; `request` makes one for each release
  --claim NAME=VALUE    what `request` signs besides the key; may be repeated
  --ca F                the server's certificate, from the verified root; `unwrap` needs it
  --rollback-index N    the secret of an older release, for a guest signed with --updatable
  --retired-key ID      the secret under that former signing key; `disk open` moves a disk from it
  --size N              16 to 64 bytes of the secret [default: 64]
  --label L             which of the guest's data disks this is [default: data]
  --floor N             move a disk of release N or later to this release's secret, and open it
  --force               format or import onto a disk that is not blank, and so destroy what it holds
  --sector-size N       of a new data disk: 4096 bytes, or 512 as `disk import` has without this
  --old-label L         the label of OLD's secret; `disk import` needs this and --rollback-index
  -o, --output F        where `secret` and `unwrap` write: whole or not at all, and with mode 0600
  --allow CODE          lift the refusal with that code; may be repeated
  --hex                 write hex and a newline, not bytes
  --sysroot DIR         where dev and sys are mounted [default: /]

Examples:
  pvmfw-guest chain > guest.chain
  pvmfw-guest sign challenge --bind own-key.der > signature
  pvmfw-guest request --challenge challenge --key /run/tls.key > request.pem
  pvmfw-guest unwrap secret.pem --challenge challenge --key /run/tls.key --ca /etc/ca.pem -o /run/secret
  pvmfw-guest disk open /dev/vdb data --floor 1
  pvmfw-guest wipe

A disk command prints one word: formatted, opened, moved, closed or imported; or after a failure
blank, foreign, retired, newer, below-floor, changed, not-blank, same-label, noise, fleeting-secret,
busy, unsupported or failed.

Exit status: 0 for success, 1 for a failure, 2 for a wrong call.
";
const MAX_INPUT: u64 = 1 << 20;

enum Task {
    Print(String),
    Show,
    Chain,
    Sign { challenge: PathBuf, binding: Option<PathBuf> },
    Secret { label: OsString, retired: Option<KeyId>, rollback_index: Option<u64>, size: usize },
    Wipe,
    Disk(DiskTask),
    Server(ServerTask),
}

struct Call {
    task: Task,
    is_hex: bool,
    sysroot: PathBuf,
    output: Option<PathBuf>,
    allowed: Vec<Danger>,
}

impl Call {
    fn identity(&self) -> std::result::Result<Identity, pvmfw_guest::Error> {
        let identity = Identity::find_under(&self.sysroot)?;
        Ok(self.allowed.iter().copied().fold(identity, Identity::allowing))
    }

    /// The identity, for a task that puts data under its secret.
    fn identity_to_seal(&self) -> std::result::Result<Identity, pvmfw_guest::Error> {
        let (identity, danger) = (self.identity()?, Danger::FleetingSecret);
        if identity.sealing().is_none() && identity.is_new() && !self.allowed.contains(&danger) {
            note(&format!(
                "warning: this is a new instance, and its firmware does not say whether the secret \
                 outlasts this boot [{danger}]"
            ));
        }
        Ok(identity)
    }

    fn gives_a_secret(&self) -> bool {
        matches!(self.task, Task::Secret { .. } | Task::Server(ServerTask::Unwrap(_)))
    }
}

fn main() -> ExitCode {
    let outcome =
        parse().inspect_err(|_| discard_redirection()).map(|call| {
            match Redirection::find().filter(|_| call.gives_a_secret() && call.output.is_none()) {
                Some(file) => file.guard(|| run(&call)),
                None => run(&call),
            }
        });
    // Linux does not clear a process's pages when it ends, and copies of a CDI in the old stack
    // frames of the hash functions would outlive a wipe.
    zeroize::zeroize_stack::<{ 64 * 1024 }>();
    let (status, error) = match outcome {
        Ok(Ok(())) => return ExitCode::SUCCESS,
        Ok(Err(error)) => (1, failure::explain(&*error)),
        Err(error) => (2, format!("{error}; see --help")),
    };
    note(&format!("error: {}", error.replace(char::is_control, "?")));
    status.into()
}

fn note(message: &str) {
    let _ = writeln!(io::stderr(), "pvmfw-guest: {message}");
}

/// After a wrong call, only its words say whether the output was to be a secret.
fn discard_redirection() {
    let is_for_secret = std::env::args_os().any(|word| word == "secret" || word == "unwrap");
    if let Some(file) = Redirection::find().filter(|_| is_for_secret) {
        drop(file.remove());
    }
}

fn parse() -> Result<Call> {
    let (sysroot, output, allowed) = ("/".into(), None, Vec::new());
    let mut call = Call { task: Task::Show, is_hex: false, sysroot, output, allowed };
    let (mut words, mut rollback_index, mut size) = (Vec::new(), None, None);
    let mut binding = None::<PathBuf>;
    let mut disk = DiskFlags::default();
    let mut retired = None::<KeyId>;
    let mut server = ServerFlags::default();
    let mut parser = lexopt::Parser::from_env();
    while let Some(argument) = parser.next()? {
        match argument {
            Short('h') | Long("help") => {
                return Ok(Call { task: Task::Print(HELP.into()), ..call });
            }
            Short('V') | Long("version") => {
                let text = format!("pvmfw-guest {}\n", env!("CARGO_PKG_VERSION"));
                return Ok(Call { task: Task::Print(text), ..call });
            }
            Long("rollback-index") => rollback_index = Some(parser.value()?.parse_with(number)?),
            Long("retired-key") if retired.is_some() => return Err("give one --retired-key".into()),
            Long("retired-key") => retired = Some(parser.value()?.parse()?),
            Long("size") => size = Some(parser.value()?.parse_with(number)?),
            Long("bind") => set_once(&mut binding, "--bind", parser.value()?)?,
            Long("label") => set_once(&mut disk.label, "--label", parser.value()?)?,
            Long("old-label") => set_once(&mut disk.old_label, "--old-label", parser.value()?)?,
            Long("floor") if disk.floor.is_some() => return Err("give --floor once".into()),
            Long("floor") => disk.floor = Some(parser.value()?.parse_with(number)?),
            Long("sector-size") => disk.sector_size = Some(parser.value()?.parse_with(number)?),
            Long("force") => disk.is_forced = true,
            Long("challenge") => set_once(&mut server.challenge, "--challenge", parser.value()?)?,
            Long("key") => set_once(&mut server.key, "--key", parser.value()?)?,
            Long("ca") => set_once(&mut server.ca, "--ca", parser.value()?)?,
            Long("claim") => server.add_claim(&parser.value()?.string()?)?,
            Short('o') | Long("output") => set_once(&mut call.output, "--output", parser.value()?)?,
            Long("allow") => {
                let codes = Danger::CODES.join(", ");
                let danger = parser.value()?.string()?.parse();
                call.allowed.push(danger.map_err(|_| format!("--allow takes one of {codes}"))?);
            }
            Long("hex") => call.is_hex = true,
            Long("sysroot") => call.sysroot = parser.value()?.into(),
            Value(word) => words.push(word),
            other => return Err(other.unexpected().into()),
        }
    }
    let (name, rest) = words.split_first().ok_or("give a command")?;
    let is_for_server = name == "request" || name == "unwrap";
    call.task = match (name.as_bytes(), rest, size.unwrap_or(64)) {
        _ if binding.is_some() && name != "sign" => return Err("--bind is for `sign`".into()),
        _ if retired.is_some() && name != "secret" && name != "disk" => {
            return Err("--retired-key is for `secret` and `disk`".into());
        }
        _ if !is_for_server && server != ServerFlags::default() => {
            return Err("that flag is for `request` or `unwrap`".into());
        }
        (b"disk", ..) if size.is_none() && !call.is_hex => {
            Task::Disk(DiskTask::parse(rest, DiskFlags { retired, ..disk }, rollback_index)?)
        }
        (b"disk", ..) => return Err("`disk` takes neither --size nor --hex".into()),
        _ if disk != DiskFlags::default() => return Err("that flag is for `disk`".into()),
        (b"secret", [label], size @ 16..=64) if !label.is_empty() => {
            Task::Secret { label: label.clone(), retired, rollback_index, size: size as usize }
        }
        (b"secret", ..) => return Err("give one label, and a --size of 16 to 64".into()),
        _ if rollback_index.or(size).is_some() => return Err("that flag is for `secret`".into()),
        (b"show", [], _) => Task::Show,
        (b"chain", [], _) => Task::Chain,
        (b"sign", [file], _) if file == "-" && binding.as_deref() == Some("-".as_ref()) => {
            return Err("the challenge and the binding cannot both come from the input".into());
        }
        (b"sign", [file], _) => Task::Sign { challenge: file.into(), binding },
        (b"request", [], _) if call.is_hex => return Err("a request is text without --hex".into()),
        (b"request", [], _) => Task::Server(server.into_task(None)?),
        (b"unwrap", [file], _) => Task::Server(server.into_task(Some(file.into()))?),
        (b"wipe", [], _) => Task::Wipe,
        _ => return Err("there is no such command, or it takes other arguments".into()),
    };
    if call.output.is_some() && !call.gives_a_secret() {
        return Err("--output is for `secret` and `unwrap`".into());
    }
    call.output.take_if(|path| ["-", "/dev/stdout"].map(Path::new).contains(&path.as_path()));
    Ok(call)
}

fn set_once<T: From<OsString>>(place: &mut Option<T>, flag: &str, value: OsString) -> Result<()> {
    place.replace(value.into()).map_or(Ok(()), |_| Err(format!("give {flag} once").into()))
}

fn number(text: &str) -> std::result::Result<u64, std::num::ParseIntError> {
    text.strip_prefix("0x").map_or(text.parse(), |digits| u64::from_str_radix(digits, 16))
}

#[inline(never)]
fn run(call: &Call) -> Result<()> {
    let identity = || call.identity();
    let bytes = Zeroizing::new(match &call.task {
        Task::Print(text) => return print(text.as_bytes()),
        Task::Show => return print(show(&identity()?)?.as_bytes()),
        Task::Chain => identity()?.chain()?.to_bytes(),
        Task::Wipe => return Ok(pvmfw_guest::wipe_under(&call.sysroot)?),
        Task::Disk(task) => return task.run(call),
        Task::Server(ServerTask::Request(task)) => {
            return print(task.run(&identity()?)?.as_bytes());
        }
        Task::Server(ServerTask::Unwrap(task)) => {
            protect(&task.inputs(), call.output.as_deref())?;
            task.run()?.to_vec()
        }
        Task::Sign { challenge, binding } => {
            let challenge = read_input("challenge", challenge)?;
            match binding.as_ref().map(|path| read_input("binding", path)).transpose()? {
                Some(binding) => identity()?.bound_answer(&challenge, &binding)?,
                None => identity()?.answer(&challenge)?,
            }
        }
        Task::Secret { label, retired, rollback_index, size } => {
            let identity = call.identity_to_seal()?;
            secret(&identity, *retired, label.as_bytes(), *rollback_index)?[..*size].to_vec()
        }
    });
    let bytes = if call.is_hex {
        let hex = Zeroizing::new(hex::encode(&bytes[..]));
        Zeroizing::new([hex.as_bytes(), b"\n"].concat())
    } else {
        bytes
    };
    match &call.output {
        Some(path) => secret_file::write(path, &bytes),
        None if io::stdout().is_terminal() && !call.is_hex => {
            Err("the output is a terminal, and the host reads the console; use a pipe, or --hex"
                .into())
        }
        None => print(&bytes),
    }
}

/// Refuses an output that would replace one of the inputs.
fn protect(inputs: &[&Path], output: Option<&Path>) -> Result<()> {
    let Some(Ok(output)) = output.map(Path::metadata) else { return Ok(()) };
    let is_output = |input: &Path| {
        let file = if input == "-" { Path::new("/proc/self/fd/0") } else { input };
        file.metadata().is_ok_and(|it| secret_file::is_same(&it, &output))
    };
    match inputs.iter().find(|input| is_output(input)) {
        Some(input) => Err(format!("the output would replace {input:?}").into()),
        None => Ok(()),
    }
}

/// A label's secret under the guest's own key, or under a retired one.
fn secret(
    identity: &Identity,
    retired: Option<KeyId>,
    label: &[u8],
    rollback_index: Option<u64>,
) -> std::result::Result<Zeroizing<[u8; 64]>, pvmfw_guest::Error> {
    match retired {
        Some(key) => identity.retired_secret(key, label, rollback_index),
        None => identity.secret(label, rollback_index),
    }
}

fn print(bytes: &[u8]) -> Result<()> {
    let mut out = io::stdout();
    Ok(out.write_all(bytes).and_then(|()| out.flush())?)
}

fn read_input(kind: &str, path: &Path) -> Result<Vec<u8>> {
    let read = || -> Result<Vec<u8>> {
        let input: Box<dyn Read> =
            if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        let mut bytes = Vec::new();
        match input.take(MAX_INPUT + 1).read_to_end(&mut bytes)? as u64 {
            1..=MAX_INPUT => Ok(bytes),
            _ => Err(format!("a {kind} has 1 byte to 1 MiB").into()),
        }
    };
    Ok(read().map_err(|why| format!("{path:?}: {why}"))?)
}

fn show(identity: &Identity) -> Result<String> {
    let chain = identity.chain()?;
    let mut lines = vec![format!("root: key {}", chain.root_key().id())];
    for (number, stage) in (1..).zip(chain.certificates()) {
        let name = stage.name.as_deref().unwrap_or("unnamed").escape_debug();
        lines.push(format!("{number}: {name}, {} mode, key {}", stage.mode, stage.key.id()));
    }
    let index = chain.certificates().last().and_then(|stage| stage.security_version);
    lines.push(format!("rollback index: {}", index.unwrap_or(0)));
    let answer = |is_so| if is_so { "yes" } else { "no" };
    lines.push(format!("updatable: {}", answer(identity.is_updatable())));
    lines.extend(identity.sealing().map(|kind| format!("sealing: {}", kind.escape_debug())));
    lines.push(format!("new instance: {}", answer(identity.is_new())));
    lines.extend(identity.retired_keys()?.iter().map(|key| format!("retired key: {key}")));
    Ok(lines.join("\n") + "\n")
}
