//! MediaTek's GenieZone. It has pKVM's calls for shared memory and the MMIO guard, and no tokens.

use super::{Backend, pkvm_calls};
use crate::{Conduit, Error};

pub const UID: u128 = 0x7e134ed0_3b82_488d_8cee_69c19211dbe7;

/// The answer to an enrolment in the MMIO guard, where this VM needs no guard.
const NOT_REQUIRED: i32 = -2;

pub fn probe(conduit: &dyn Conduit) -> Result<Backend, Error> {
    let backend = pkvm_calls::probe(conduit, Some(NOT_REQUIRED))?;
    Ok(Backend { name: "GenieZone", ..backend })
}
