//! Why the command fails, in words.

use std::error::Error;

use pvmfw_guest::Danger;

pub type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// A message of the command's own, for an error that may be the refusal of a danger.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    message: String,
    danger: Option<Danger>,
}

impl Failure {
    pub fn new(message: String, danger: Option<Danger>) -> Self {
        Self { message, danger }
    }
}

/// The error's message, with the flag that lifts it if there is one.
pub fn explain(error: &(dyn Error + 'static)) -> String {
    let danger = match error.downcast_ref::<Failure>() {
        Some(failure) => failure.danger,
        None => error.downcast_ref().and_then(pvmfw_guest::Error::danger),
    };
    danger.map_or(error.to_string(), |code| format!("{error}. To go on anyway: --allow {code}"))
}
