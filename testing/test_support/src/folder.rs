//! A temporary folder in which a test runs one of our commands.

#![allow(missing_docs, reason = "the rest say what they do by their names")]

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Child, ChildStderr, Command, Output, Stdio};
use std::sync::LazyLock;

use serde_json::Value;

/// Whether this process needs sudo to be root. It asks for the password once for all tests.
static NEEDS_SUDO: LazyLock<bool> = LazyLock::new(|| {
    let needs_sudo = crate::output(Command::new("id").arg("-u")) != b"0\n";
    let has_sudo = || Command::new("sudo").arg("true").status().is_ok_and(|it| it.success());
    assert!(!needs_sudo || has_sudo(), "this test needs a loop device, and so root or sudo");
    needs_sudo
});

/// A working folder, the program under test, whether commands go through sudo, and the codes that
/// each call allows.
#[derive(Debug)]
pub struct Folder(pub tempfile::TempDir, &'static str, bool, Vec<&'static str>);

impl Folder {
    /// Every key in the repository is a published one, so its calls allow that.
    pub fn of(program: &'static str) -> Self {
        Self::plain(program).allowing("published-key")
    }

    /// A folder whose calls get no flag but their own.
    pub fn plain(program: &'static str) -> Self {
        Self(tempfile::tempdir().unwrap(), program, false, Vec::new())
    }

    /// From now on every call of the program under test has `--allow` with this code, but for those
    /// in a script.
    pub fn allowing(mut self, code: &'static str) -> Self {
        self.3.push(code);
        self
    }

    /// The program under test with these arguments, which are split at spaces.
    pub fn prepare(&self, arguments: &str) -> Command {
        let (own, for_vmm) = arguments.split_at(arguments.find(" -- ").unwrap_or(arguments.len()));
        let allowed = self.3.iter().map(|code| format!("--allow={code}"));
        let mut command = self.command(self.1);
        command.args(own.split(' ')).args(allowed).args(for_vmm.split(' ').skip(1));
        command
    }

    /// From now on every command runs as root.
    pub fn with_root(self) -> Self {
        Self(self.0, self.1, *NEEDS_SUDO, self.3)
    }

    pub fn write(&self, name: &str, bytes: &[u8]) {
        fs::write(self.0.path().join(name), bytes).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap()
    }

    pub fn mode(&self, name: &str) -> u32 {
        fs::metadata(self.0.path().join(name)).unwrap().permissions().mode() & 0o777
    }

    /// A command that runs in the folder. The folder comes first on its PATH, so that a test can
    /// stand in for a VMM.
    pub fn command(&self, program: &str) -> Command {
        let tools = Path::new(self.1).parent().unwrap().display();
        let path = format!("{}:{tools}:/usr/sbin:/usr/bin:/sbin:/bin", self.0.path().display());
        let mut command = Command::new(if self.2 { "sudo" } else { program });
        if self.2 {
            command.args(["env", &format!("PATH={path}"), program]);
        }
        command.env("PATH", path).current_dir(&self.0).stdin(Stdio::null());
        command.env_remove("NO_COLOR").env_remove("CLICOLOR").env_remove("CLICOLOR_FORCE");
        command
    }

    /// Runs the program under test with these arguments, which are split at spaces.
    pub fn call(&self, arguments: &str) -> Output {
        self.prepare(arguments).output().unwrap()
    }

    /// The standard output of a script that must succeed.
    #[track_caller]
    pub fn shell(&self, script: &str) -> Vec<u8> {
        crate::output(self.command("sh").args(["-ec", script]))
    }

    /// Installs `script` as the program `name`. Another process writes the file, because a file
    /// that this process held open for writing could not be started.
    pub fn program(&self, name: &str, script: &str) {
        self.write("script", format!("#!/bin/sh\n{script}\n").as_bytes());
        self.shell(&format!("install script {name}"));
    }

    /// The one object that `--json` prints. It has an error exactly if the command failed.
    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        let output = self.call(&format!("{arguments} --json"));
        let errors = String::from_utf8_lossy(&output.stderr);
        let facts: Value = serde_json::from_slice(&output.stdout).expect(&errors);
        assert_eq!(output.status.code(), Some(facts["error"].is_string().into()), "{facts}");
        facts
    }

    /// Runs the program, which must succeed. Returns its standard output, then its standard error.
    #[track_caller]
    pub fn run(&self, arguments: &str) -> String {
        let output = self.call(arguments);
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(output.status.success(), "{text}");
        text
    }

    /// Runs the program with `-o out`, and returns the file that it wrote.
    #[track_caller]
    pub fn make(&self, arguments: &str) -> Vec<u8> {
        self.run(&format!("{arguments} -o out"));
        self.read("out")
    }

    /// Demands that the program refuses with this code and changes no file. Then runs it again with
    /// `--allow`, which must succeed with a warning of that code, and returns that warning.
    #[track_caller]
    pub fn refuses(&self, code: &str, arguments: &str) -> String {
        self.fails(1, arguments, &format!("To go on anyway: --allow {code}\n"));
        assert_eq!(self.json(arguments)["code"], code, "{arguments}");
        let facts = self.json(&format!("{arguments} --allow {code}"));
        assert!(facts["error"].is_null(), "{facts}");
        let at = facts["warning_codes"].as_array().unwrap().iter().position(|it| it == code);
        facts["warnings"][at.expect(code)].as_str().unwrap().into()
    }

    /// Runs the program, and demands this status and this message, and that no file changes.
    #[track_caller]
    pub fn fails(&self, status: i32, arguments: &str, message: &str) {
        let contents = || {
            let paths = fs::read_dir(&self.0).unwrap().map(|entry| entry.unwrap().path());
            paths
                .map(|path| (path.metadata().unwrap().modified().unwrap(), path))
                .collect::<std::collections::BTreeSet<_>>()
        };
        let before = contents();
        let output = self.call(arguments);
        let errors = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(status), "{arguments}: {errors}");
        assert!(
            errors.contains(message) && !errors.contains("PVM_FIRMWARE_"),
            "{arguments}: {errors}"
        );
        assert_eq!(contents(), before);
    }
}

/// A command that listens. It is killed when this is dropped.
#[derive(Debug)]
pub struct Server {
    child: Child,
    errors: BufReader<ChildStderr>,
    pub address: SocketAddr,
}

impl Server {
    /// Starts the program, and returns once it has said where it listens. Its standard output goes
    /// to the file `console`.
    pub fn start(folder: &Folder, arguments: &str) -> Self {
        let console = fs::File::create(folder.0.path().join("console")).unwrap();
        let mut child =
            folder.prepare(arguments).stdout(console).stderr(Stdio::piped()).spawn().unwrap();
        let (mut errors, mut line) = (BufReader::new(child.stderr.take().unwrap()), String::new());
        errors.read_line(&mut line).unwrap();
        let address = line.trim().strip_prefix("listening on ").expect(&line).parse().unwrap();
        Self { child, errors, address }
    }

    /// Waits for the server to end by itself, and demands a success.
    #[track_caller]
    pub fn finish(mut self) {
        let errors = std::io::read_to_string(&mut self.errors).unwrap();
        assert!(self.child.wait().unwrap().success(), "{errors}");
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Server {
    /// Runs Debian's fastboot against the server. Returns what fastboot said, as an error if it
    /// failed.
    pub fn fastboot(&self, folder: &Folder, arguments: &str) -> Result<String, String> {
        let mut client = folder.command("timeout");
        client.args(["120", "fastboot", "-s", &format!("tcp:{}", self.address)]);
        let output = client.args(arguments.split(' ')).output().unwrap();
        let text = String::from_utf8(output.stderr).unwrap();
        // fastboot exits with 0 even after a getvar that failed.
        if output.status.success() && !text.contains("FAILED") { Ok(text) } else { Err(text) }
    }
}
