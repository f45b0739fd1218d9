//! What the Pub/Sub histories need from the other features: when they may write, when their ids are
//! propagated, and whether those ids survive a restart.

use log::warn;

use super::Engine;
use crate::config::{AppendFsync, ShutdownOptions};
use crate::history::Storage;
use crate::history::seal::{self, Saved, Verdict};
use crate::persistence::aof::{self, Mark, State};

impl Engine {
    /// Whether a channel's history can now store a published message, only its id, or nothing.
    #[inline]
    pub fn history_storage(&self) -> Storage {
        if !self.may_change_histories() {
            Storage::Nothing
        } else if self.is_out_of_memory() || self.check_role_allows_writes().is_err() {
            Storage::IdOnly
        } else {
            Storage::Whole
        }
    }

    #[inline]
    fn may_change_histories(&self) -> bool {
        self.pause.is_none() && self.persistence.write_error(&self.cx.config).is_none()
    }

    /// Whether the histories have work that the event loop must not sleep on.
    #[inline]
    pub fn has_history_work(&self) -> bool {
        let histories = &self.histories;
        histories.is_in_use()
            && !self.is_loading()
            && (histories.has_work()
                || histories.groups.has_work()
                || histories.relay.has_work()
                || histories.events.has_work()
                || (histories.events.has_keys_to_expire() && self.pause.is_none())
                || (histories.has_upkeep(&self.cx.config) && self.may_change_histories()))
    }

    /// The histories' step in each event loop iteration. It comes after everything else that may
    /// publish, and before the AOF and the clients are written to.
    #[inline]
    pub fn run_histories(&mut self) {
        if self.is_loading() || self.shutdown.is_stopping {
            return;
        }
        if self.histories.events.is_active() {
            self.exchange_events();
        }
        if self.histories.is_in_use() {
            self.serve_resuming_subscribers();
        }
        if self.histories.has_unannounced_ids() {
            // A pause must keep the replication offset still, and a failed AOF cannot take more.
            if self.pause.is_none() && self.persistence.aof.fault().is_none() {
                self.announce_history_ids();
            }
            self.update_aof_mark();
        }
    }

    #[inline(never)]
    fn serve_resuming_subscribers(&mut self) {
        if self.histories.awaits_sync()
            && self.replication.primary_link().is_some_and(|link| link.is_up())
        {
            self.with_histories(|histories| histories.note_link_up());
        }
        if self.histories.relay.is_active() {
            for token in self.with_histories(|histories| histories.run_relay()) {
                self.retry_blocked(token);
                if !self.clients[token].is_blocked() {
                    self.histories.relay.end_waiting(token);
                }
            }
        }
        if self.histories.has_work() {
            self.with_histories(|histories| histories.feed_subscribers());
        }
        if self.histories.groups.is_active() {
            let may_write = self.may_change_histories();
            self.cx.keyspace.set_time(self.cx.clock.unix_ms());
            self.with_histories(|histories| histories.run_groups(may_write));
            self.keys_changed_by_server();
        }
        if self.histories.has_upkeep(&self.cx.config) {
            let may_write = self.may_change_histories();
            self.with_histories(|histories| histories.do_upkeep(may_write));
            self.keys_changed_by_server();
        }
    }

    pub(super) fn announce_history_ids(&mut self) {
        let replication_id = &self.replication.stream.current.id;
        self.histories.announce_ids(replication_id, &mut self.cx.keyspace.propagation);
    }

    /// Marks the AOF for as long as it would have every id that was issued, even after a crash. Call
    /// this when that may have changed, and before anything is sent.
    pub fn update_aof_mark(&mut self) {
        let (config, aof) = (&self.cx.config, &mut self.persistence.aof);
        let is_complete = self.histories.has_announced_ids()
            && aof.state == State::On
            && config.appendfsync == AppendFsync::Always
            && !config.no_appendfsync_on_rewrite;
        if !is_complete && aof.mark().is_some() {
            aof.set_mark(None);
        } else if is_complete
            && aof.mark().is_none()
            && aof.flush(&mut self.cx.keyspace.propagation.aof, config).is_ok()
        {
            aof.set_mark(Some(Mark::AlwaysSynced));
        }
    }

    /// Decides whether the ids go on from the previous run. Call this once the data has loaded, and
    /// before the AOF is opened.
    pub fn continue_history_ids(&mut self) {
        let config = &self.cx.config;
        let is_from_aof =
            config.appendonly && aof::existing_files(config).is_ok_and(|files| !files.is_empty());
        let verdict = match (seal::take(is_from_aof, config), aof::take_mark(config)) {
            (Verdict::Complete, None) if is_from_aof => {
                warn!("Another server has opened the AOF. Subscribers will be told of a gap.");
                Verdict::Unknown
            }
            (Verdict::Unknown, Some(Mark::AlwaysSynced)) if is_from_aof => Verdict::Complete,
            (verdict, _) => verdict,
        };
        self.with_histories(|histories| histories.finish_loading(verdict));
        // A new AOF gets the ids in its base file, so only the replicas have to be told.
        if !is_from_aof {
            self.announce_history_ids();
        }
    }

    /// After the final save of a shutdown, lets the next start go on with the ids.
    pub(super) fn seal_history_ids(&mut self, options: ShutdownOptions) {
        let (config, aof) = (&self.cx.config, &mut self.persistence.aof);
        let saved =
            Saved { snapshot: config.saves_on_shutdown(options), aof: aof.state == State::On };
        if self.histories.has_announced_ids() && (saved.snapshot || saved.aof) {
            aof.set_mark(Some(Mark::Closed));
            seal::write(saved, config);
        }
    }
}
