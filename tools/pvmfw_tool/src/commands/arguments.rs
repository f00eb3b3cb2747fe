//! The arguments on a command line, as Linux reads them.

use pvmfw_core::kernel_arguments;
use terminal::text;

/// Each argument for the kernel as it was written, then its name and its value. Linux drops quotes,
/// and takes `-` in a name for `_`.
pub fn settings(cmdline: &str) -> impl Iterator<Item = (String, String, String)> {
    let arguments = kernel_arguments(cmdline.as_bytes()).map(text);
    arguments.take_while(|it| it != "--").map(|argument| {
        let plain = argument.replace('"', "");
        let (name, value) = plain.split_once('=').unwrap_or((&plain, ""));
        (argument, name.replace('-', "_"), value.into())
    })
}

/// The value of the last `rootfstype=`, which is the one that counts.
pub fn root_type(cmdline: &str) -> Option<String> {
    settings(cmdline).filter(|(_, name, _)| name == "rootfstype").last().map(|it| it.2)
}
