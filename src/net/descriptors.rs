//! Fits the limit on open files to `maxclients`.

use log::{info, warn};

use crate::os::process::raise_open_file_limit;

/// For listeners, the log and data files.
const RESERVED_DESCRIPTORS: u64 = 32;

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
