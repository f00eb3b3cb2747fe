//! What the small guests share. They run with the MMU off and without a heap, and they trust their
//! tree, which the firmware wrote.

#![no_std]
#![cfg(target_os = "none")]
#![allow(unsafe_code)]

pub mod bare;
pub mod linux;
pub mod report;
