//! Wrappers for the C library's local time and syslog functions, which the server log uses.

use std::ffi::CString;
use std::time::{SystemTime, UNIX_EPOCH};

use libc::c_int;

/// The current local time in Redis's log format, such as `21 Dec 2026 04:29:27.176`.
pub fn timestamp() -> String {
    const MONTHS: [&str; 12] =
        ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    // SAFETY: all zeros are a valid `tm`, and both pointers are to live locals.
    let time = unsafe {
        let mut time: libc::tm = std::mem::zeroed();
        libc::localtime_r(&(now.as_secs() as _), &mut time);
        time
    };
    let (day, month, year) = (time.tm_mday, MONTHS[time.tm_mon as usize], time.tm_year + 1900);
    let (hour, minute, second) = (time.tm_hour, time.tm_min, time.tm_sec);
    format!("{day:02} {month} {year} {hour:02}:{minute:02}:{second:02}.{:03}", now.subsec_millis())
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
