//! The allocator, and the system calls that the standard library lacks, behind safe functions.
#![allow(unsafe_code)]

pub mod allocator;
pub mod logging;
pub mod process;
