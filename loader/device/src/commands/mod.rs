//! One module for each command.

pub mod apdu;
pub mod boot;
pub mod bring_up;
pub mod card;
pub mod create;
pub mod fastboot;
pub mod ota;
pub mod sign;
pub mod status;
