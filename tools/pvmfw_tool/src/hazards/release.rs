//! What a server must know of a release before it takes a chain that ends in it as a proof.

use std::path::Path;

use bcc_handover::Mode;
use pvmfw_core::Console;
use terminal::{Code, Concerns};

use super::linux::Linux;
use super::{SignedFacts, console, inputs, memory, root};

/// A debuggable release has none of these protections, and its user must allow it as such.
pub fn check(guest: &SignedFacts<'_>, initrd: Option<&Path>, mode: Mode, found: &mut Concerns) {
    if mode != Mode::Normal {
        return;
    }
    if guest.console() == Console::Full {
        found.danger(Code::OpenConsole, console::FULL);
    } else {
        console::check(guest, initrd.is_some(), false, found);
    }
    memory::check_clearing(guest, Linux::of(guest.kernel, None, found).as_ref(), found);
    if let Some(path) = initrd {
        root::check(guest, &inputs::start_of(path).unwrap_or_default(), found);
        if guest.is_linux
            && guest.memory_mib().is_none()
            && inputs::needed_mib(guest.kernel, path).is_some()
        {
            found.danger(Code::InitrdUnsized, memory::UNSIZED);
        }
    }
    if !guest.has_command_line {
        found.danger(
            Code::SaltUnmeasured,
            "this guest has no signed command line, so its salts are not measured, and whoever has \
             its signing key can run other code in its name; sign it with --console log or \
             --console none",
        );
    }
}
