//! Files in PEM or DER.

use pem::{EncodeConfig, LineEnding, Pem};
use zeroize::Zeroizing;

use crate::error::check_size;
use crate::{Error, MAX_FILE};

/// The bytes of each PEM block whose label ends in `label`, of which there is at least one. A file
/// without any PEM is taken for one such block. `wanted` names the file in an error.
pub(crate) fn blocks(
    file: &[u8],
    label: &str,
    wanted: &'static str,
) -> Result<Vec<Zeroizing<Vec<u8>>>, Error> {
    check_size(wanted, file, MAX_FILE)?;
    let refuse = |why: &str| Err(Error::file(wanted, why));
    // DER can hold PEM too, in a claim for example. Text has no NUL, but for padding behind it.
    let text = Zeroizing::new(String::from_utf8_lossy(file).into_owned());
    if text.trim_end_matches('\0').contains('\0') || !text.contains("-----BEGIN ") {
        return Ok(vec![file.to_vec().into()]);
    }
    let all = pem::parse_many(file).map_err(|error| Error::file(wanted, error))?;
    let (found, other): (Vec<Pem>, _) = all.into_iter().partition(|it| it.tag().ends_with(label));
    let is_encrypted =
        |it: &Pem| it.tag().starts_with("ENCRYPTED") || it.headers().get("DEK-Info").is_some();
    match (&found[..], &other[..]) {
        ([], []) => refuse("its PEM is cut short"),
        ([], [first, ..]) => refuse(&format!("it holds {:?}", first.tag())),
        _ if found.iter().any(is_encrypted) => {
            refuse("it is encrypted; give it through a pipe from `openssl pkey`")
        }
        _ => Ok(found.into_iter().map(|it| it.into_contents().into()).collect()),
    }
}

/// Like [`blocks`], for a file that must have exactly one.
pub(crate) fn block(
    file: &[u8],
    label: &str,
    wanted: &'static str,
) -> Result<Zeroizing<Vec<u8>>, Error> {
    let only: Result<[_; 1], Vec<_>> = blocks(file, label, wanted)?.try_into();
    only.map(|[it]| it).map_err(|all| Error::file(wanted, format!("it holds {}", all.len())))
}

pub(crate) fn to_pem(label: &str, bytes: &[u8]) -> String {
    pem::encode_config(&Pem::new(label, bytes), EncodeConfig::new().set_line_ending(LineEnding::LF))
}
