//! Ways in which the host could come to type into a guest.

use pvmfw_core::{Console, has_room_for_panic};
use terminal::{Code, Concerns};

use super::{SignedFacts, contains};

/// `guest` is not debuggable. `is_wanted` says that the user has just asked for a full console.
pub fn check(guest: &SignedFacts<'_>, has_initrd: bool, is_wanted: bool, found: &mut Concerns) {
    if !has_room_for_panic(&guest.command_line) && !guest.has_argument("panic=") {
        found.danger_if(
            guest.is_linux,
            Code::OpenConsole,
            "the signed command line leaves no room for panic=-1, without which an initramfs that \
             fails may open a shell for the host; shorten it, or give it a panic= of its own",
        );
    }
    if guest.console() == Console::Full {
        if has_initrd || guest.is_linux {
            found.danger_if(guest.is_linux && !is_wanted, Code::OpenConsole, FULL);
        }
        return;
    }
    // A kernel holds the message about CONFIG_KALLSYMS only if it was built without that option.
    let has = |text: &str| contains(guest.kernel, text.as_bytes());
    if has("initcall_blacklist requires CONFIG_KALLSYMS")
        && (has("virtio_console\0") || has("virtio_input\0"))
    {
        found.danger(
            Code::OpenConsole,
            "this kernel has a virtio console or keyboard built in, which --console cannot turn \
             off without CONFIG_KALLSYMS; build it with that option, or without those drivers",
        );
    }
}

pub const FULL: &str = "the host can type into this guest's console, and so into any shell, getty \
    or SysRq there; sign it with --console log or --console none";
