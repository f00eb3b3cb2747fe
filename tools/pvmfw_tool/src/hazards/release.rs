//! What a server must know of a release before it takes a chain that ends in it as a proof.

use bcc_handover::Mode;
use pvmfw_core::Console;
use terminal::{Code, Concerns};

use super::{SignedFacts, console};

/// A debuggable release has none of these protections, and its user must allow it as such.
pub fn check(guest: &SignedFacts<'_>, mode: Mode, found: &mut Concerns) {
    if mode != Mode::Normal {
        return;
    }
    if guest.console() == Console::Full {
        found.danger(Code::OpenConsole, console::FULL);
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
