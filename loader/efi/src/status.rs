//! Converting between UEFI's statuses and the AVB protocol's errors.

use loader_core::avb_ops::IoError;
use uefi_raw::Status;

const TABLE: [(Status, Result<(), IoError>); 8] = [
    (Status::SUCCESS, Ok(())),
    (Status::OUT_OF_RESOURCES, Err(IoError::OutOfMemory)),
    (Status::DEVICE_ERROR, Err(IoError::Io)),
    (Status::NOT_FOUND, Err(IoError::NoSuchValue)),
    (Status::END_OF_FILE, Err(IoError::OutsidePartition)),
    (Status::INVALID_PARAMETER, Err(IoError::InvalidValue)),
    (Status::BUFFER_TOO_SMALL, Err(IoError::InsufficientSpace)),
    (Status::UNSUPPORTED, Err(IoError::Unsupported)),
];

/// The result that `status` stands for. A status that the protocol does not list is a failure, even
/// if UEFI calls it a warning.
pub fn from_status(status: Status) -> Result<(), IoError> {
    TABLE.iter().find(|row| row.0 == status).map_or(Err(IoError::Io), |row| row.1)
}

/// The status that stands for `result`.
pub fn to_status(result: Result<(), IoError>) -> Status {
    TABLE.iter().find(|row| row.1 == result).map_or(Status::DEVICE_ERROR, |row| row.0)
}
