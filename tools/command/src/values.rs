//! Parsers for the values of flags.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use files::spelling;
use pvmfw_core::Platform;

/// A number in decimal, or in hex after `0x`.
pub fn number(text: &str) -> Result<u64, String> {
    let text = text.trim().replace('_', "");
    match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16),
        None => text.parse(),
    }
    .map_err(|error| format!("{error}; give a number below 2^64, in decimal or as 0x..."))
}

/// A number within bounds.
pub fn between<const MIN: u64, const MAX: u64>(text: &str) -> Result<u64, String> {
    Some(number(text)?)
        .filter(|n| (MIN..=MAX).contains(n))
        .ok_or(format!("it must be {MIN} to {MAX}"))
}

/// Bytes in hex.
pub fn bytes(text: &str) -> Result<Box<[u8]>, String> {
    spelling::from_hex(text).map(|bytes| bytes[..].into()).map_err(|error| error.to_string())
}

pub fn instance_id(text: &str) -> Result<[u8; 64], String> {
    let bytes = bytes(text)?;
    bytes[..].try_into().map_err(|_| format!("it must be 128 hex digits, not {}", 2 * bytes.len()))
}

/// Parses the name of one of `choices`, and gives its value.
pub fn one_of<T: Copy + Send + Sync + 'static>(
    choices: impl IntoIterator<Item = (&'static str, T)>,
) -> impl TypedValueParser<Value = T> {
    let choices: Vec<_> = choices.into_iter().collect();
    PossibleValuesParser::new(choices.iter().map(|choice| choice.0)).try_map(move |name| {
        choices.iter().find(|choice| choice.0 == name).map(|choice| choice.1).ok_or("unknown value")
    })
}

pub fn platform() -> impl TypedValueParser<Value = Platform> {
    one_of(Platform::ALL.iter().map(|&platform| (platform.name(), platform)))
}
