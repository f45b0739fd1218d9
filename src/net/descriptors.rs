//! Raises the process's limit on open files to fit `maxclients`, and reserves descriptors for
//! files.

use std::io;
use std::os::fd::RawFd;

use log::{info, warn};

use crate::os::process::raise_open_file_limit;

/// File descriptors needed on top of `maxclients`, for listeners, the log and data files.
const RESERVED_DESCRIPTORS: u64 = 32;
/// How many of the reserved descriptors are kept for files. No socket may use them, however many
/// links to other servers are open.
const DESCRIPTORS_FOR_FILES: u64 = 12;

/// Fails with `EMFILE` if keeping the new `socket` would leave too few descriptors for files, even
/// after raising the limit. The kernel always assigns the lowest free descriptor, so the socket's
/// number shows how many are in use.
pub(super) fn leave_room_for_files(socket: RawFd) -> io::Result<()> {
    let wanted = socket as u64 + 1 + DESCRIPTORS_FOR_FILES;
    match raise_open_file_limit(wanted) {
        Ok((_, limit)) if limit < wanted => Err(io::Error::from_raw_os_error(libc::EMFILE)),
        _ => Ok(()),
    }
}

/// Raises the limit on open files to fit `wanted` clients. Returns how many clients fit, which is
/// at most `wanted`.
pub fn make_room_for_clients(wanted: usize) -> usize {
    match raise_open_file_limit(wanted as u64 + RESERVED_DESCRIPTORS) {
        Ok((before, after)) => {
            if after > before {
                info!(
                    "Increased maximum number of open files to {after} (it was originally set to {before})."
                );
            }
            after.saturating_sub(RESERVED_DESCRIPTORS).min(wanted as u64) as usize
        }
        Err(error) => {
            warn!("Unable to obtain the current NOFILE limit: {error}");
            wanted
        }
    }
}
