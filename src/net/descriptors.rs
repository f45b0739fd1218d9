//! Fits the limit on open files to `maxclients`.

use std::io;
use std::os::fd::RawFd;

use log::{info, warn};

use crate::os::process::raise_open_file_limit;

/// For listeners, the log and data files.
const RESERVED_DESCRIPTORS: u64 = 32;
/// The part of those that no socket may take, however many links to other servers there are.
const DESCRIPTORS_FOR_FILES: u64 = 12;

/// Whether a new socket may keep its descriptor. The lowest free one is always given out, so its
/// number tells how many are taken.
pub(super) fn leave_room_for_files(socket: RawFd) -> io::Result<()> {
    let wanted = socket as u64 + 1 + DESCRIPTORS_FOR_FILES;
    match raise_open_file_limit(wanted) {
        Ok((_, limit)) if limit < wanted => Err(io::Error::from_raw_os_error(libc::EMFILE)),
        _ => Ok(()),
    }
}

/// Raises the limit as far as `wanted` clients need. Returns how many of them it has room for.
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
