//! The target for the commands that run on a host.

pub mod files;
pub mod request;
