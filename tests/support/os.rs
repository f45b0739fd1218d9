//! Wrappers for the system calls that tests need and the standard library lacks.

#![allow(unsafe_code)]

use std::{io, ptr};

pub fn send_signal(pid: u32, signal: libc::c_int) -> io::Result<()> {
    assert_ne!(pid, 0, "0 would mean the whole process group");
    // SAFETY: `kill` touches no memory.
    check(unsafe { libc::kill(pid.try_into().unwrap(), signal) })
}

pub fn set_open_file_limit(pid: u32, soft: u64) -> io::Result<()> {
    set_limit(pid, libc::RLIMIT_NOFILE as _, soft)
}

/// Limits the size of the files that a process may write, which simulates a full disk.
pub fn set_file_size_limit(pid: u32, soft: u64) -> io::Result<()> {
    set_limit(pid, libc::RLIMIT_FSIZE as _, soft)
}

/// Changes a soft limit of a running process.
fn set_limit(pid: u32, resource: u8, soft: u64) -> io::Result<()> {
    let (pid, resource) = (pid.try_into().unwrap(), resource.into());
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: one pointer is null, which is allowed, and the other is to a live `rlimit`.
    check(unsafe { libc::prlimit(pid, resource, ptr::null(), &mut limit) })?;
    limit.rlim_cur = soft;
    // SAFETY: the new limit points to a live `rlimit`, and the old limit is null, which is allowed.
    check(unsafe { libc::prlimit(pid, resource, &limit, ptr::null_mut()) })
}

fn check(result: libc::c_int) -> io::Result<()> {
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
