//! Ways in which the host could come to type into a guest.

use pvmfw_core::{Console, has_room_for_panic};

use super::{SignedFacts, contains};

pub fn warn(guest: &SignedFacts<'_>, has_initrd: bool) {
    if !has_room_for_panic(&guest.command_line) && !guest.has_argument("panic=") {
        warning!(
            "the signed command line leaves no room for panic=-1, without which an initramfs that \
             fails may open a shell for the host; shorten it, or give it a panic= of its own"
        );
    }
    if Console::of(&guest.command_line) == Console::Full {
        if has_initrd {
            warning!(
                "the host can type into this guest's console, and so into any shell, getty or \
                 SysRq there; sign it with --console log or --console none"
            );
        }
        return;
    }
    // A kernel holds the message about CONFIG_KALLSYMS only if it was built without that option.
    let has = |text: &str| contains(guest.kernel, text.as_bytes());
    if has("initcall_blacklist requires CONFIG_KALLSYMS")
        && (has("virtio_console\0") || has("virtio_input\0"))
    {
        warning!(
            "this kernel has a virtio console or keyboard built in, which --console cannot turn \
             off without CONFIG_KALLSYMS; build it with that option, or without those drivers"
        );
    }
}
