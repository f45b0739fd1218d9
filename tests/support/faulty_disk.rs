//! Makes a server's `fsync` calls wait or fail.

use std::fs;

use super::{Launch, Server};

#[derive(Clone, Copy)]
pub enum DiskFault {
    /// Syncing the AOF's incremental file waits.
    AppendSyncWaits,
    /// Syncing the AOF's incremental file fails with `EIO`.
    AppendSyncFails,
    /// Syncing any other file waits.
    FileSyncWaits,
    /// Syncing any other file fails with `EIO`.
    FileSyncFails,
    /// Syncing a directory fails with `EINVAL`.
    DirectorySyncIsRefused,
}

impl DiskFault {
    fn control_file(self) -> &'static str {
        match self {
            Self::AppendSyncWaits => "hold-append-sync",
            Self::AppendSyncFails => "fail-append-sync",
            Self::FileSyncWaits => "hold-file-sync",
            Self::FileSyncFails => "fail-file-sync",
            Self::DirectorySyncIsRefused => "refuse-directory-sync",
        }
    }

    pub fn begin(self, server: &Server) {
        fs::write(server.path(self.control_file()), "").unwrap();
    }

    pub fn end(self, server: &Server) {
        fs::remove_file(server.path(self.control_file())).unwrap();
    }
}

impl Launch {
    /// Lets a test begin and end a [`DiskFault`]. The server starts with `faults`.
    pub fn with_faulty_disk(self, faults: &[DiskFault]) -> Self {
        let launch = self.preload(include_bytes!("faulty_disk.c"));
        faults.iter().fold(launch, |launch, fault| launch.file(fault.control_file(), ""))
    }
}
