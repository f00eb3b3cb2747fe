//! What an earlier signature held that the new one lacks: the signature that `--kernel` came with,
//! and that of the file which the output is about to replace.

use std::path::Path;

use avb::Descriptor;
use avb::sign::Claims;
use file_formats::arm64::PAGE_SIZE_PROPERTY;
use files::key::fingerprint;
use pvmfw_core::{Console, MEMORY_PROPERTY};
use terminal::{Code, Concerns, text};

use super::Sign;
use super::terms::{CommandLine, IDENTITY, Kept};

/// Refuses to drop what the kernel's own `old` signature says, unless a flag replaces it. Returns each
/// of its statements that the `new` one lacks, the replaced ones too.
pub fn compare_input(flags: &Sign, old: &[u8], new: &[u8], found: &mut Concerns) -> Vec<String> {
    let (mut lost, kept) = (statements(old), statements(new));
    lost.retain(|statement| !kept.contains(statement));
    note!("the kernel was signed already, and is signed afresh");
    lost.iter().for_each(|what| note!("the new signature lacks what the old one had: {what}"));

    let dropped = match Kept::read(Some(old)).and_then(|old| Ok((old, Kept::read(Some(new))?))) {
        Ok((old, new)) => {
            // These two follow from the files.
            let is_own = |key: &str| ![PAGE_SIZE_PROPERTY, MEMORY_PROPERTY].contains(&key);
            let unkept = old.unkept.iter().map(|&it| it.into());
            [of_identity(flags, &old, &new, is_own), of_code(flags, &old, &new), unkept.collect()]
                .concat()
        }
        Err(error) => vec![format!("something that cannot be read ({})", error.root_cause())],
    };
    if !dropped.is_empty() {
        let advice =
            if flags.keep { "which --keep cannot carry over" } else { "which --keep carries over" };
        let message = format!("signing again would drop {}, {advice}", dropped.join(", "));
        found.danger(Code::DropsSetting, message);
    }
    lost
}

/// Refuses to replace a guest by one that has lost what its secrets and its revocation depend on.
pub fn compare_output(flags: &Sign, path: &Path, new: &[u8], found: &mut Concerns) {
    let old =
        files::signed::vbmeta_of_output(path).filter(|_| !files::is_same(path, &flags.kernel));
    let (Ok(old), Ok(new)) = (Kept::read(old.as_deref()), Kept::read(Some(new))) else { return };
    let dropped = of_identity(flags, &old, &new, |key| IDENTITY.contains(&key));
    if !dropped.is_empty() {
        let message = format!(
            "{} is a guest with {}, which the new one would lack; give the same flags again, or \
             another output",
            path.display(),
            dropped.join(", ")
        );
        found.danger(Code::DropsSetting, message);
    }
}

/// The rollback index, a console that shows nothing, an initrd's debug mode, and the properties whose
/// keys `count`.
fn of_identity(
    flags: &Sign,
    old: &Kept<'_>,
    new: &Kept<'_>,
    counts: impl Fn(&str) -> bool,
) -> Vec<String> {
    let is_gone = |key| counts(key) && new.properties.iter().all(|it| it.0 != key);
    let properties = old.properties.iter().filter(|it| is_gone(it.0));
    let properties = properties.map(|(key, value)| format!("the property {key}:{}", text(value)));
    // With --keep the index comes from the kernel's own signature, and may well be a higher one.
    let is_lower = new.rollback.0 < old.rollback.0 || new.rollback.1 != old.rollback.1;
    let drops_index = flags.rollback_index.is_none() && is_lower;
    let [was_silent, is_silent] = [old, new].map(|it| it.command_line().console == Console::None);
    let opens_console = was_silent && !is_silent && flags.console.is_none() && !flags.debuggable;
    // A debug initrd may well open a shell, and would get the secrets of the normal mode.
    let promotes =
        old.hash("initrd_debug").zip(new.hash("initrd_normal")).is_some_and(|(old, new)| {
            let is_comparable = (old.algorithm, old.salt) == (new.algorithm, new.salt);
            old.image_size == new.image_size && (!is_comparable || old.digest == new.digest)
        });
    (properties.chain(drops_index.then(|| format!("the rollback index {}", old.rollback.0))))
        .chain(opens_console.then(|| "--console none".into()))
        .chain(promotes.then(|| "debug mode for this initrd (--debuggable)".into()))
        .collect()
}

/// The initrd, the root disk and the user's own arguments.
fn of_code(flags: &Sign, old: &Kept<'_>, new: &Kept<'_>) -> Vec<String> {
    let [CommandLine { root, own, .. }, new_line] = [old, new].map(Kept::command_line);
    let drops_own = !own.is_empty() && new_line.own.is_empty() && flags.cmdline.is_none();
    let drops_debug = old.hash("initrd_debug").is_some() && new.hash("initrd_debug").is_none();
    let parts = [
        (drops_debug && new.has_initrd())
            .then(|| "the debug initrd (--debug-initrd or --debuggable)".into()),
        (old.has_initrd() && !new.has_initrd()).then(|| "the initrd".into()),
        (!root.is_empty() && new_line.root.is_empty()).then(|| "the verified root".into()),
        drops_own.then(|| format!("the arguments \"{own}\"")),
    ];
    parts.into_iter().flatten().collect()
}

/// What a vbmeta states, in words: its key, its numbers that are not 0, and its descriptors.
fn statements(vbmeta: &[u8]) -> Vec<String> {
    let claims = match Claims::parse(vbmeta) {
        Ok(claims) => claims,
        Err(error) => return vec![format!("something that cannot be read ({error})")],
    };
    let key = claims.key().and_then(|key| fingerprint(key.as_bytes()).ok());
    let (index, location) = claims.rollback();
    let numbers = [
        ("rollback index", index),
        ("rollback location", location.into()),
        ("flags", claims.flags().into()),
    ];
    let numbers = numbers.into_iter().filter(|(_, number)| *number != 0);
    let descriptors = claims.descriptors().map(|descriptor| match descriptor {
        Ok(Descriptor::Hash(hash)) => format!("a digest of {}", text(hash.partition)),
        Ok(Descriptor::Property(it)) => format!("the property {}:{}", text(it.key), text(it.value)),
        Ok(Descriptor::CommandLine(line)) => format!("the command line \"{}\"", line.text),
        Ok(Descriptor::HashTree { .. }) => "a hash tree descriptor".into(),
        Ok(Descriptor::Chain { .. }) => "a chain descriptor".into(),
        Ok(_) => "a descriptor of an unknown kind".into(),
        Err(error) => format!("a descriptor that cannot be read ({error})"),
    });
    (key.map(|key| format!("key {key}")).into_iter())
        .chain(numbers.map(|(name, number)| format!("{name} {number}")))
        .chain(descriptors)
        .collect()
}
