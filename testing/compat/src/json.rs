//! Surveys what `--json` prints, by making the calls in `calls.txt`.

use std::net::TcpListener;
use std::os::unix::fs::symlink;
use std::{fs, thread};

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::Value;
use test_support::{Folder, Server, debian, repository, vector_path};

use crate::interface::{HAS_TYPE, Interface};
use crate::programs::{Age, DEVICE, Programs};

/// The fields whose text a script compares, so that their values are part of the interface. So is
/// the `code` of a refusal.
const KEYWORDS: &str = "active_slot algorithm boot_state changed compression ending failure kind \
    mode next_boot platform protection reason signed slot state target unpacked verdict";
/// The seconds after which a call is taken to hang.
const TIME_LIMIT: &str = "300";

pub fn survey(programs: &Programs) -> Result<Interface> {
    let (folder, mut all) = (programs.folder()?, Interface::default());
    symlink(vector_path(""), folder.0.path().join("vectors"))?;
    symlink(debian(&["linux-image-cloud-arm64"]), folder.0.path().join("linux"))?;

    let calls = fs::read_to_string(repository("testing/compat/calls.txt"))?;
    for line in calls.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        let (expected, call) =
            line.split_once(' ').with_context(|| format!("calls.txt: {line}"))?;
        let (call, upgrade) = call.split_once(" + ").unwrap_or((call, ""));
        let upgrade = if programs.age == Age::Today { upgrade } else { "" };
        if expected == "$" {
            folder.shell(&format!("{call} {upgrade}"));
            continue;
        }
        let upgrade = upgrade.split_whitespace();
        let output = folder.command("timeout").args(with_json(call)).args(upgrade).output()?;
        if output.status.code().is_some_and(|status| status.to_string() == expected) {
            add_output(&mut all, call, expected, &output.stdout)?;
        } else {
            let errors = String::from_utf8_lossy(&output.stderr);
            let what = format!("`{call}` gives {}, and not {expected}", output.status);
            ensure!(programs.age == Age::Released, "{what}:\n{errors}");
            eprintln!("compat: left out, as newer than this release: {what}");
        }
    }
    add_fastboot(&folder, &mut all)?;
    add_card(&folder, &mut all)?;
    Ok(all)
}

/// The arguments of `timeout` that make a call.
fn with_json(call: &str) -> impl Iterator<Item = &str> {
    [TIME_LIMIT].into_iter().chain(call.split(' ')).chain(["--json"])
}

/// `fastboot` succeeds only when a client tells the device to reboot.
fn add_fastboot(folder: &Folder, all: &mut Interface) -> Result<()> {
    let arguments = "fastboot d --listen 127.0.0.1:0";
    let server = Server::start(folder, &format!("{arguments} --json"));
    server.fastboot(folder, "reboot").map_err(|errors| anyhow!(errors))?;
    server.finish();
    add_output(all, &format!("{DEVICE} {arguments}"), "0", &folder.read("console"))
}

/// `card` succeeds only when a reader has taken the card, and hangs up.
fn add_card(folder: &Folder, all: &mut Interface) -> Result<()> {
    let reader = TcpListener::bind("127.0.0.1:0")?;
    let call = format!("{DEVICE} card d --connect {}", reader.local_addr()?);
    thread::spawn(move || reader.accept().map(drop));
    let output = test_support::output(folder.command("timeout").args(with_json(&call)));
    add_output(all, &format!("{DEVICE} card d --connect READER"), "0", &output)
}

fn add_output(all: &mut Interface, call: &str, status: &str, output: &[u8]) -> Result<()> {
    let call = format!("{call} --json");
    let object: Value = serde_json::from_slice(output).with_context(|| call.clone())?;
    all.add(&call, "the command", format!("exits with {status}"));
    add_value(all, &call, "", &object);
    if object["error"].is_string() && object["code"].is_string() {
        all.add(&call, ".code", format!("has the value {}", object["code"]));
    }
    Ok(())
}

/// `path` is as jq writes it. The items of an array all share one.
fn add_value(all: &mut Interface, call: &str, path: &str, value: &Value) {
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "a boolean",
        Value::Number(_) => "a number",
        Value::String(_) => "a string",
        Value::Array(items) => {
            items.iter().for_each(|item| add_value(all, call, &format!("{path}[]"), item));
            // Warnings come and go, so a call without any counts as one with a warning in text.
            if [".warnings", ".warning_codes"].contains(&path) && items.is_empty() {
                add_value(all, call, &format!("{path}[]"), &"".into());
            }
            "an array"
        }
        Value::Object(fields) => {
            for (name, field) in fields {
                let path = format!("{path}.{name}");
                add_value(all, call, &path, field);
                if field.is_string() && KEYWORDS.split(' ').any(|keyword| keyword == name) {
                    all.add(call, &path, format!("has the value {field}"));
                }
            }
            "an object"
        }
    };
    all.add(call, if path.is_empty() { "." } else { path }, format!("{HAS_TYPE}{kind}"));
}
