//! The allocator, and the system calls that the standard library lacks, behind safe functions.
#![allow(unsafe_code)]

pub mod allocator;
pub mod fork;
pub mod logging;
pub mod process;
pub mod signals;

fn check(result: libc::c_int) -> std::io::Result<libc::c_int> {
    if result == -1 { Err(std::io::Error::last_os_error()) } else { Ok(result) }
}
