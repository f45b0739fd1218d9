//! Helpers that set up replication between test servers and wait for replicas to catch up.

use super::{Server, wait_until};

/// Flags for both primaries and replicas. A full sync starts without delay, and the primary's
/// periodic `PING` is too rare to change the replication offset during a test.
pub const REPLICATING: &str =
    "--enable-debug-command yes --repl-diskless-sync-delay 0 --repl-ping-replica-period 3600";

impl Server {
    pub fn replicating(flags: &str) -> Self {
        Self::with(&format!("{REPLICATING} {flags}"))
    }

    /// Starts a replica of this server, and returns it once it has caught up.
    #[track_caller]
    pub fn replica(&self, flags: &str) -> Self {
        let replica = Self::replicating(flags);
        replica.follow(self);
        replica
    }

    #[track_caller]
    pub fn follow(&self, primary: &Self) {
        self.client().ok(format!("REPLICAOF 127.0.0.1 {}", primary.port));
        self.catch_up_with(primary);
    }

    #[track_caller]
    pub fn catch_up_with(&self, primary: &Self) {
        let (mut own, mut other) = (self.client(), primary.client());
        wait_until(|| {
            let (own, other) = (own.info(), other.info());
            own.get("master_link_status") == Some("up")
                && ["master_replid", "master_repl_offset"]
                    .iter()
                    .all(|name| own[name] == other[name])
        });
    }

    /// Waits until `INFO` shows the `expected` values, written as `role=master connected_slaves=1`.
    #[track_caller]
    pub fn wait_for_info(&self, expected: &str) {
        let mut client = self.client();
        wait_until(|| {
            let info = client.info();
            let mut fields = expected.split(' ').filter_map(|field| field.split_once('='));
            fields.all(|(name, value)| info.get(name) == Some(value))
        });
    }
}
