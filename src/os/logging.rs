//! Wrappers for the C library's local time and syslog functions, which the server log uses.

use std::ffi::CString;

use libc::c_int;

/// Breaks a Unix time down into the local date and time.
pub fn local_time(unix_time_s: u64) -> libc::tm {
    // SAFETY: all zeros are a valid `tm`, and both pointers are to live locals.
    unsafe {
        let mut time: libc::tm = std::mem::zeroed();
        libc::localtime_r(&(unix_time_s as _), &mut time);
        time
    }
}

pub fn open_syslog(identity: &str, facility: c_int) {
    let identity = Box::leak(CString::new(identity).unwrap_or_default().into_boxed_c_str());
    // SAFETY: `openlog` keeps the pointer, and the string is never freed.
    unsafe { libc::openlog(identity.as_ptr(), libc::LOG_PID | libc::LOG_NDELAY, facility) }
}

pub fn syslog(priority: c_int, message: &str) {
    let message = CString::new(message).unwrap_or_default();
    // SAFETY: the format `%s` takes one string, and `message` ends in NUL.
    unsafe { libc::syslog(priority, c"%s".as_ptr(), message.as_ptr()) }
}
