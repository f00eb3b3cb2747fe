//! Demands on a command's warnings and refusals. Each is written as "CODE: a part of its message".

use serde_json::Value;

use crate::folder::Folder;

fn split(expected: &str) -> (&str, &str) {
    expected.split_once(": ").unwrap_or((expected, ""))
}

/// Demands exactly these warnings, in any order.
#[track_caller]
fn assert_warnings(facts: &Value, expected: &[&str]) {
    let list = |name| facts[name].as_array().unwrap().iter().map(|it| it.as_str().unwrap());
    let mut found: Vec<_> = list("warning_codes").zip(list("warnings")).collect();
    for (code, text) in expected.iter().copied().map(split) {
        let at = found.iter().position(|it| it.0 == code && it.1.contains(text));
        found.remove(at.unwrap_or_else(|| panic!("no {code}: {text} in {facts:#}")));
    }
    // These come with the frozen vectors, and count only where a test asks for them.
    found.retain(|(code, text)| *code != "published-key" && !text.contains("another build"));
    assert_eq!(found, []);
}

/// Demands a success with exactly these warnings.
#[track_caller]
pub fn assert_warns(folder: &Folder, arguments: &str, warned: &[&str]) -> Value {
    let facts = folder.json(arguments);
    assert!(facts["error"].is_null(), "{arguments}: {}", facts["error"]);
    assert_warnings(&facts, warned);
    facts
}

/// Demands exactly these refusals, and that no file changes. Then allows them, and demands a success
/// with a warning for each, and with no other. Without refusals that is a clean run.
#[track_caller]
pub fn assert_refuses(folder: &Folder, arguments: &str, refused: &[&str]) -> Value {
    assert_warns_and_refuses(folder, arguments, &[], refused)
}

/// Like [`assert_refuses`], for a command that has warnings too.
#[track_caller]
pub fn assert_warns_and_refuses(
    folder: &Folder,
    arguments: &str,
    warned: &[&str],
    refused: &[&str],
) -> Value {
    let codes: Vec<_> = refused.iter().map(|it| split(it).0).collect();
    if let Some(first) = codes.first() {
        folder.fails(1, arguments, &format!("To go on anyway: --allow {first}\n"));
        let facts = folder.json(arguments);
        assert_eq!(facts["refusal_codes"], Value::from(&codes[..]), "{}", facts["error"]);
        assert_eq!(facts["code"], *first);
    }
    let allowed: String = codes.iter().map(|code| format!(" --allow {code}")).collect();
    assert_warns(folder, &format!("{arguments}{allowed}"), &[warned, refused].concat())
}
