//! The signed arguments behind `--console`.
//!
//! The firmware takes the UARTs out of the tree. It cannot see PCI, where the host may offer any
//! device, so these arguments keep Linux's drivers away from every device that the host could type
//! through.

use anyhow::{Result, ensure};
use pvmfw_core::Console;

use crate::commands::arguments::settings;

pub const CHOICES: [(&str, Console); 3] =
    [("none", Console::None), ("log", Console::Log), ("full", Console::Full)];

/// The modules to blacklist: the virtio console, and every driver that leads to a keyboard. Linux
/// obeys only the last `module_blacklist=` on its command line.
const MODULES: &str = "virtio_console,virtio_input,usbcore,hid,rc_core";

const NO_INPUT: [&str; 6] = [
    // Programs need a /dev/console. It is the last of these that the kernel has: a screen that
    // nobody sees, or a terminal that drops everything.
    "console=tty0 console=ttynull",
    // No serial ports, not even on PCI. The tree has a PL011 only under an older firmware.
    "8250.nr_uarts=0",
    "initcall_blacklist=pl011_init,virtio_console_init,virtio_input_driver_init usbcore.nousb",
    // The rest is a second line of defence. It also ends a VM whose dracut has failed.
    "sysctl.kernel.sysrq=0",
    "systemd.getty_auto=0",
    "rd.shell=0 rd.emergency=reboot",
];

/// The arguments of `--console log`. The early console writes to the UART and cannot read. It
/// prints the kernel's log, which programs reach through /dev/kmsg, or through ttyprintk as their
/// console.
const LOG: &str = "earlycon keep_bootcon console=ttyprintk printk.devkmsg=on";

/// Arguments that would replace one of ours, or open another way in.
const CONFLICTS: [&str; 7] = [
    "console",
    "8250.nr_uarts",
    "usbcore.nousb",
    "sysrq_always_enabled",
    "sysctl.kernel.sysrq",
    "kgdboc",
    "kgdboc_earlycon",
];

/// The text of the console's own descriptor, which comes before the user's `cmdline`.
pub fn arguments(console: Console, cmdline: &str) -> Result<Option<String>> {
    let choice = console.argument();
    for (argument, name, value) in settings(cmdline) {
        ensure!(name != "pvmfw.console", "--cmdline has {argument}; use --console for that");
        if choice.is_none() {
            continue;
        }
        let prints = console == Console::None && name == "earlycon";
        ensure!(
            !CONFLICTS.contains(&&*name) && !prints,
            "--cmdline has {argument}, which would get around --console; leave it out, or give \
             --console full"
        );
        let has = |ours| value.split(',').any(|theirs| theirs == ours);
        ensure!(
            name != "module_blacklist" || MODULES.split(',').all(has),
            "--cmdline has {argument}, which would replace the list of --console; add {MODULES} to it"
        );
    }
    Ok(choice.map(|choice| {
        let log = if console == Console::Log { LOG } else { "" };
        format!("{choice} {} module_blacklist={MODULES} {log}", NO_INPUT.join(" "))
            .trim_end()
            .into()
    }))
}
