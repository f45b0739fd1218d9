//! Leaving the data safe on disk before the process ends.

use std::time::{Duration, Instant};

use log::{info, warn};

use super::call::reply_with_error;
use super::prelude::*;
use crate::client::ClientHandle;
use crate::config::ShutdownOptions;
use crate::os::signals::interruptions;
use crate::persistence::Purpose;
use crate::persistence::aof::State;
use crate::replication::Replica;
use crate::resp::RequestList;

pub const FAMILY: Family = Family {
    group: "server",
    commands: &[Command::new("shutdown", -1, shutdown_command)
        .flags(&[Flag::ADMIN, Flag::NOSCRIPT, Flag::ANY_TIME, Flag::NO_MULTI, Flag::ALLOW_BUSY])
        .docs(
            "1.0.0",
            "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]",
            "Saves the data and stops the server.",
        )],
};

/// A shutdown that holds writes until the replicas have caught up.
pub struct WaitingShutdown {
    options: ShutdownOptions,
    pub deadline: Instant,
    /// Each is blocked in `SHUTDOWN`.
    pub callers: Vec<ClientHandle>,
}

const FAILED: Error = Error::coded("ERR Errors trying to SHUTDOWN. Check logs.");

/// SHUTDOWN [NOSAVE | SAVE] [NOW] [FORCE] [ABORT]
fn shutdown_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (mut options, mut is_abort, mut has_others) = (ShutdownOptions::default(), false, false);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "SAVE" if options.save != Some(false) => options.save = Some(true),
            "NOSAVE" if options.save != Some(true) => options.save = Some(false),
            "FORCE" => options.force = true,
            "NOW" => options.now = true,
            "ABORT" => is_abort = true,
            _ => return Err(Error::Syntax),
        }
        has_others |= option.as_str() != "ABORT";
    }
    match (is_abort, has_others) {
        (true, true) => return Err(Error::Syntax),
        (true, false) => {
            if cx.instance.signalled_shutdown.take().is_none()
                && cx.instance.waiting_shutdown.is_none()
            {
                return Err(Error::new("No shutdown in progress."));
            }
            cx.stop_waiting_to_shut_down();
            info!("Shutdown manually aborted.");
            cx.reply.ok();
        }
        (false, _) => {
            if options.save != Some(false) {
                cx.scripting.check_not_busy()?;
            }
            options.now |= cx.scripting.is_busy() || !cx.may_block();
            cx.shut_down(options);
            if let Some(waiting) = &mut cx.instance.waiting_shutdown {
                waiting.callers.push(cx.clients.handle(cx.caller));
                let mut request = RequestList::default();
                request.push(args.request().iter());
                cx.client().blocked = Some(request.into());
            } else if !cx.instance.is_stopping {
                return Err(FAILED);
            }
        }
    }
    Ok(())
}

impl Context {
    /// Has the loop end, once the replicas have caught up, unless that would lose data.
    pub fn shut_down(&mut self, options: ShutdownOptions) {
        warn!("User requested shutdown...");
        if options.now || self.config.shutdown_timeout == 0 || self.lagging_replicas().count() == 0
        {
            return self.shut_down_now(options);
        }
        if self.instance.waiting_shutdown.is_none() {
            info!("Waiting for replicas before shutting down.");
            if self.pause.is_none() {
                self.ask_for_acknowledgements();
            }
            let deadline =
                self.clock.now() + Duration::from_secs(self.config.shutdown_timeout.into());
            self.instance.waiting_shutdown =
                Some(WaitingShutdown { options, deadline, callers: Vec::new() });
            self.hold_writes();
        }
    }

    #[inline]
    pub fn shut_down_if_due(&mut self) {
        if let Some(WaitingShutdown { options, deadline, .. }) = self.instance.waiting_shutdown
            && (deadline <= self.clock.now() || self.lagging_replicas().count() == 0)
        {
            self.shut_down_now(options);
        }
    }

    fn lagging_replicas(&self) -> impl Iterator<Item = &Replica> {
        self.replication.replicas.iter().filter(|one| one.acked_offset != self.replication_offset())
    }

    fn stop_waiting_to_shut_down(&mut self) {
        for handle in self.instance.waiting_shutdown.take().into_iter().flat_map(|one| one.callers)
        {
            if let Some(token) = self.clients.resolve(handle) {
                self.resume(token, |cx, _| reply_with_error(cx, FAILED));
            }
        }
    }

    fn report_replicas(&self) {
        for replica in self.lagging_replicas() {
            info!(
                "Lagging replica {} reported offset {} behind master, lag={}, state={}.",
                self.replica_name(replica.token),
                self.replication_offset().saturating_sub(replica.acked_offset),
                replica.lag(self.clock.now()).as_secs(),
                replica.state_name()
            );
        }
        let (count, lagging) = (self.replication.replicas.len(), self.lagging_replicas().count());
        if count > 0 {
            info!("{} of {count} replicas are in sync when shutting down.", count - lagging);
        }
    }

    pub(super) fn shut_down_now(&mut self, options: ShutdownOptions) {
        self.report_replicas();
        let interruptions_before = interruptions();
        let is_insisted_on = || interruptions() > interruptions_before;
        let result = self.secure_data(options, is_insisted_on);
        if let Err(problem) = result {
            if !options.force && !is_insisted_on() {
                warn!("{problem}, can't exit.");
                warn!(
                    "Errors trying to shut down the server. Check the logs for more information."
                );
                return self.stop_waiting_to_shut_down();
            }
            warn!("{problem}. Exit anyway.");
        }
        self.persistence.cancel(Purpose::Snapshot);
        self.persistence.disable_aof(&mut self.keyspace.propagation.aof, &self.config);
        self.persistence.cancel(Purpose::Transfer);
        self.leave_primary();
        self.save_history_ids(self.config.saves_on_shutdown(options));
        (self.instance.is_stopping, self.instance.waiting_shutdown) = (true, None);
    }

    /// Tries every way that is configured, and gives the last problem.
    fn secure_data(
        &mut self,
        options: ShutdownOptions,
        is_cancelled: impl Fn() -> bool,
    ) -> Result<(), &'static str> {
        if self.sentinel.is_some() {
            self.finish_saving_sentinel();
            return Ok(());
        }
        // The files hold more than memory does.
        if self.keyspace.is_loading() {
            return Ok(());
        }
        let (persistence, data) = self.persisting();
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
