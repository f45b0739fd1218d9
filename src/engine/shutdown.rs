//! Shutting down: waits for the replicas, and saves the data before the process exits.

use std::time::{Duration, Instant};

use log::{info, warn};

use super::{CommandResult, Engine, Error, reply_with_error};
use crate::client::BlockReason;
use crate::config::ShutdownOptions;
use crate::os::signals::interruptions;
use crate::persistence::Purpose;
use crate::persistence::aof::State;
use crate::resp::Request;

const FAILED: Error = Error::coded("ERR Errors trying to SHUTDOWN. Check logs.");

#[derive(Default)]
pub struct Shutdown {
    /// A signal has asked for a shutdown, which has not been started yet.
    pub signalled: Option<ShutdownOptions>,
    pub waiting: Option<WaitingShutdown>,
    /// The data has been saved, so no more commands may run.
    pub is_stopping: bool,
}

/// A shutdown that has paused writes, and waits for the replicas to catch up.
#[derive(Clone, Copy)]
pub struct WaitingShutdown {
    options: ShutdownOptions,
    pub deadline: Instant,
}

impl Engine {
    /// Shuts down for `SHUTDOWN`. While the replicas catch up, the caller is blocked in `request`.
    pub fn shut_down_for_caller(
        &mut self,
        options: ShutdownOptions,
        request: Request,
    ) -> CommandResult {
        self.shut_down(options);
        if self.shutdown.waiting.is_some() {
            self.block_caller(BlockReason::Shutdown, request, None);
        } else if !self.shutdown.is_stopping {
            return Err(FAILED);
        }
        Ok(())
    }

    /// Ends the event loop once the replicas have caught up, unless the data cannot be saved.
    pub fn shut_down(&mut self, options: ShutdownOptions) {
        warn!("User requested shutdown...");
        if options.safe && !options.force && self.serves_hash_slots() {
            warn!("This node is a primary with hash slots, so it is not safe to shut down.");
            return;
        }
        let timeout = Duration::from_secs(self.cx.config.shutdown_timeout.into());
        if options.now || timeout.is_zero() || self.lagging_replica_count() == 0 {
            return self.shut_down_now(options);
        }
        if self.shutdown.waiting.is_none() {
            info!("Waiting for replicas before shutting down.");
            if self.pause.is_none() {
                self.replication.request_acknowledgements(&mut self.cx.keyspace.propagation);
            }
            let deadline = self.cx.clock.now() + timeout;
            self.shutdown.waiting = Some(WaitingShutdown { options, deadline });
            self.pause_writes_for_replicas();
        }
    }

    /// Completes a waiting shutdown if the replicas have caught up or `shutdown-timeout` has
    /// passed.
    #[inline]
    pub fn shut_down_if_due(&mut self) {
        if let Some(WaitingShutdown { options, deadline }) = self.shutdown.waiting
            && (deadline <= self.cx.clock.now() || self.lagging_replica_count() == 0)
        {
            self.shut_down_now(options);
        }
    }

    /// Gives up a waiting shutdown. The clients that are blocked in `SHUTDOWN` get an error.
    pub fn cancel_waiting_shutdown(&mut self) {
        self.shutdown.waiting = None;
        self.for_each_blocked(
            |reason| reason == BlockReason::Shutdown,
            |engine, token| engine.unblock(token, |engine, _| reply_with_error(engine, FAILED)),
        );
    }

    fn serves_hash_slots(&self) -> bool {
        let me = self.cluster.as_ref().map(|cluster| cluster.machine.topology.me());
        me.is_some_and(|me| me.is_primary() && !me.slot_ranges().is_empty())
    }

    fn lagging_replica_count(&self) -> usize {
        self.replication.lagging_replicas(self.replication_offset()).count()
    }

    fn log_lagging_replicas(&self) {
        let offset = self.replication_offset();
        for replica in self.replication.lagging_replicas(offset) {
            info!(
                "Lagging replica {} reported offset {} behind master, lag={}, state={}.",
                self.replication.replica_name(replica.token, &self.clients),
                offset.saturating_sub(replica.acked_offset),
                replica.lag(self.cx.clock.now()).as_secs(),
                replica.state_name()
            );
        }
        let (count, lagging) = (self.replication.replicas.len(), self.lagging_replica_count());
        if count > 0 {
            info!("{} of {count} replicas are in sync when shutting down.", count - lagging);
        }
    }

    pub(super) fn shut_down_now(&mut self, options: ShutdownOptions) {
        self.log_lagging_replicas();
        // A `SIGINT` during the final save means: exit without waiting for it.
        let interruptions_before = interruptions();
        let is_interrupted = || interruptions() > interruptions_before;
        if self.histories.has_unannounced_ids() {
            self.announce_history_ids();
        }
        let saved = self.save_before_exit(options, is_interrupted);
        if let Err(problem) = saved {
            if !options.force && !is_interrupted() {
                warn!("{problem}, can't exit.");
                warn!(
                    "Errors trying to shut down the server. Check the logs for more information."
                );
                return self.cancel_waiting_shutdown();
            }
            warn!("{problem}. Exit anyway.");
        }
        if options.failover && self.serves_hash_slots() {
            self.replication.name_successor(&mut self.cx.keyspace.propagation);
            // The successor goes on with the history ids, so the next start must not.
            self.with_histories(|histories| histories.stop_issuing());
            self.update_aof_mark();
        }
        if saved.is_ok() {
            self.seal_history_ids(options);
        }
        self.persistence.cancel(Purpose::Snapshot);
        self.persistence.disable_aof(&mut self.cx.keyspace.propagation.aof, &self.cx.config);
        self.persistence.cancel(Purpose::Transfer);
        self.replication.leave_primary(&mut self.links, &mut self.clients);
        self.update_keyspace_mode();
        (self.shutdown.is_stopping, self.shutdown.waiting) = (true, None);
    }

    /// Flushes the AOF and writes the RDB file, as configured. If both fail, returns the RDB error.
    fn save_before_exit(
        &mut self,
        options: ShutdownOptions,
        is_cancelled: impl Fn() -> bool,
    ) -> Result<(), &'static str> {
        if let Some(sentinel) = &mut self.sentinel {
            sentinel.finish_saving(&self.cx.config, &self.users);
            return Ok(());
        }
        // During a load, save nothing: that would replace complete files with partial data.
        if self.is_loading() {
            return Ok(());
        }
        let (persistence, data) = self.persistence_and_dataset();
        let mut result = Ok(());
        if persistence.aof.state == State::Starting {
            result = Err("Writing initial AOF");
        } else if let Err(error) =
            persistence.aof.flush(&mut data.keyspace.propagation.aof, data.config)
        {
            warn!("Fail to write or fsync the AOF file: {error}");
            result = Err("Error trying to flush the AOF");
        }
        if data.config.saves_on_shutdown(options) {
            info!("Saving the final RDB snapshot before exiting.");
            persistence.save(data, is_cancelled).map_err(|_| "Error trying to save the DB")?;
        }
        result
    }
}
