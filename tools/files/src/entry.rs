//! `F:N`, which names one of the entries of a file that has several, counted from 0.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

/// The file and the number in `argument`. A file that has the whole of it as its name comes first.
pub fn split(argument: &Path) -> (&Path, Option<usize>) {
    let numbered = || {
        let bytes = argument.as_os_str().as_bytes();
        let (name, rest) = bytes.split_at(bytes.iter().rposition(|&byte| byte == b':')?);
        let file = Path::new(OsStr::from_bytes(name));
        let number = str::from_utf8(&rest[1..]).ok()?.parse().ok()?;
        (!argument.exists() && file.exists()).then_some((file, Some(number)))
    };
    numbered().unwrap_or((argument, None))
}

/// The entry that `argument` names. Without a number there must be only one. `what` is the plural
/// for the entries.
pub fn choose<T>(argument: &Path, entries: Vec<T>, what: &str) -> Result<T> {
    let ((file, number), count) = (split(argument), entries.len());
    ensure!(count > 0, "it has no {what}");
    let (name, last) = (file.display(), count - 1);
    let chosen = number.or((count == 1).then_some(0)).and_then(|it| entries.into_iter().nth(it));
    chosen.with_context(|| match count {
        1 => "its only entry has the number 0".into(),
        _ => format!("it has {count} {what}; name one, as {name}:0 to {name}:{last}"),
    })
}
