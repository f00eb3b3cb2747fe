//! Faults in a caller's own input.

/// Why a key, a certificate, a policy or a wrapped secret cannot be used. A verdict on a guest's
/// request is a [`Rejection`](crate::Rejection) instead.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message describes it")]
pub enum Error {
    #[error("{0} has 1 to {1} bytes")]
    Size(&'static str, usize),
    #[error("it is not {wanted}: {why}")]
    File { wanted: &'static str, why: String },
    #[error("the claim {0:?} {1}")]
    Claim(String, &'static str),
    #[error("{0}")]
    Policy(String),
    #[error("the key belongs to none of the certificates")]
    ForeignKey,
    #[error("the server's certificate {0}")]
    Certificate(&'static str),
    #[error("the secret is not signed by the key of the server's certificate")]
    OtherServer,
    #[error("the server wrapped this secret for another challenge")]
    OtherChallenge,
    #[error("the server wrapped this secret to another key")]
    OtherRecipient,
    #[error("cannot {0}: {1}")]
    Failed(&'static str, String),
}

impl Error {
    /// `why` may quote the file, so it is made one printable line.
    pub(crate) fn file(wanted: &'static str, why: impl ToString) -> Self {
        Self::File { wanted, why: why.to_string().replace(char::is_control, "?") }
    }

    /// For `map_err`, where a library fails at `work` that good input does not make fail.
    pub(crate) fn during<E: ToString>(work: &'static str) -> impl Fn(E) -> Self {
        move |error| Self::Failed(work, error.to_string())
    }
}

pub(crate) fn check_size(what: &'static str, bytes: &[u8], most: usize) -> Result<(), Error> {
    if (1..=most).contains(&bytes.len()) { Ok(()) } else { Err(Error::Size(what, most)) }
}
