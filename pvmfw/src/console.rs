//! The console. It has no state and no lock, so a fault may print while a message is under way.
//!
//! Both platforms' UARTs are emulated and take a byte at any time. So nothing is ever read from
//! them, and the host has no status bit with which to hold the boot.

use core::fmt::{self, Write};

use pvmfw_core::Reason;

use crate::arch::{self, Uart};

/// Prints one line.
macro_rules! say {
    ($($message:tt)+) => {
        $crate::console::line(format_args!($($message)+))
    };
}
pub(crate) use say;

pub fn line(message: fmt::Arguments<'_>) {
    print(Uart::console(), format_args!("pvmfw: {message}\r\n"));
}

/// Prints the reason of a refusal. crosvm's host takes all that the failure port gets as the
/// reason, so that port gets the word alone, without a line ending.
pub fn reason(reason: Reason) {
    print(Uart::console(), format_args!("{reason}\r\n"));
    print(Uart::failure_port(), format_args!("{reason}"));
}

fn print(uart: Option<arch::Uart>, text: fmt::Arguments<'_>) {
    if let Some(mut uart) = uart {
        // A UART never fails, and there would be nowhere to say so.
        let _ = uart.write_fmt(text);
    }
}
