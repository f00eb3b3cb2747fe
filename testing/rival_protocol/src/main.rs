//! Installs a protocol under the AVB protocol's GUID, whose every method halts the machine, and
//! returns. It stays in memory only if its header calls it a driver.

#![no_std]
#![no_main]

use loader_efi::{avb_protocol, firmware};
use uefi::{Status, entry};

#[repr(C)]
struct Rival {
    revision: u64,
    methods: [extern "efiapi" fn() -> Status; 5],
}

static RIVAL: Rival = Rival { revision: 0x1_0000, methods: [called; 5] };

extern "efiapi" fn called() -> Status {
    panic!("the rival protocol was called")
}

#[entry]
#[allow(unsafe_code)]
fn main() -> Status {
    // SAFETY: It is static, and none of its methods returns or reads an argument.
    unsafe { firmware::install(&avb_protocol::GUID, &RIVAL) }.expect("UEFI takes a protocol");
    firmware::say("rival", format_args!("installed"));
    Status::SUCCESS
}
