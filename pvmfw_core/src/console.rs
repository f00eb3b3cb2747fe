//! How much of a console a guest has, and so whether the host can type into it.
//!
//! The signer chooses with the first argument of the first signed command line. The signing tool
//! fills the rest of that line with arguments that turn off Linux's other input drivers. The choice
//! is not a signed property, because only the command line is measured as code, which lets a server
//! see it.

use dtbo_apply::Node;

use crate::platform::Table;

/// What the signer allows a guest's console to do. A debuggable guest always has [`Self::Full`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Console {
    /// The guest has no UART.
    None,
    /// The guest can print to one UART, but no driver binds to it, so nothing reads from it.
    Log,
    /// The guest has the host's UARTs.
    #[default]
    Full,
}

impl Console {
    /// The argument that selects this console, at the start of the signed command line.
    pub const fn argument(self) -> Option<&'static str> {
        match self {
            Self::None => Some("pvmfw.console=none"),
            Self::Log => Some("pvmfw.console=log"),
            Self::Full => None,
        }
    }

    /// The console that a signed command line selects.
    pub fn of(signed: &str) -> Self {
        let first = signed.as_bytes().split(|&byte| byte == b' ').next();
        let is_named = |it: &Self| it.argument().map(str::as_bytes) == first;
        [Self::None, Self::Log].into_iter().find(is_named).unwrap_or_default()
    }

    /// Takes the UARTs out of the guest's tree. For a log, the firmware's own stays as a disabled
    /// node: Linux's `earlycon`, which can only write, still finds it through `stdout-path`.
    pub(crate) fn restrict(self, root: &mut Node, table: &Table) {
        if self == Self::Full {
            return;
        }
        for (index, &name) in table.uarts.iter().enumerate() {
            if self == Self::Log && index == 0 && root.child(name).is_some() {
                root.ensure_child(name).set_str("status", "disabled").remove_property("interrupts");
            } else {
                root.remove_child(name);
            }
        }
        if self == Self::None {
            root.ensure_child("chosen").remove_property("stdout-path");
        }
    }
}
