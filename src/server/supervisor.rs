//! Tells systemd or upstart how the server is doing.

use std::env;

use log::{info, warn};
use sd_notify::NotifyState;

use crate::config::Supervised;

/// The supervisor that the environment shows to be present, if the `supervised` directive allows
/// it.
pub fn detect(wanted: Supervised) -> Supervised {
    let is_set = |variable| env::var_os(variable).is_some();
    match wanted {
        Supervised::Upstart | Supervised::Auto if is_set("UPSTART_JOB") => {
            return Supervised::Upstart;
        }
        Supervised::Systemd | Supervised::Auto if is_set("NOTIFY_SOCKET") => {
            info!("Supervised by systemd.");
            return Supervised::Systemd;
        }
        Supervised::Upstart => warn!("upstart supervision requested, but UPSTART_JOB not found!"),
        Supervised::Systemd => warn!("systemd supervision requested, but NOTIFY_SOCKET not found!"),
        Supervised::Auto | Supervised::No => {}
    }
    Supervised::No
}

pub fn report_ready(supervisor: Supervised) {
    let result = match supervisor {
        Supervised::Systemd => sd_notify::notify(&[
            NotifyState::Status("Ready to accept connections"),
            NotifyState::Ready,
        ]),
        // Upstart's `expect stop` waits for the process to stop itself, and then sends SIGCONT.
        Supervised::Upstart => signal_hook::low_level::raise(libc::SIGSTOP),
        Supervised::Auto | Supervised::No => Ok(()),
    };
    if let Err(error) = result {
        warn!("Failed to tell the supervisor that the server is ready: {error}");
    }
}

pub fn report_stopping(supervisor: Supervised) {
    if supervisor == Supervised::Systemd
        && let Err(error) = sd_notify::notify(&[NotifyState::Stopping])
    {
        warn!("Failed to tell systemd that the server is stopping: {error}");
    }
}
