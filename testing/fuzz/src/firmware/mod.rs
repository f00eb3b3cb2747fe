//! The targets for the firmware.

pub mod boot;
pub mod config;
pub mod handover;
pub mod instance;
pub mod tree;
pub mod vbmeta;

mod edits;
mod machine;
mod samples;

/// A message goes to a console, so no input may put a control character or a second line in it.
fn assert_printable(message: impl std::fmt::Display) {
    let text: String = message.to_string();
    assert!(text.bytes().all(|byte| matches!(byte, b' '..=b'~')), "{text:?}");
}
