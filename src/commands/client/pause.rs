//! `CLIENT PAUSE`: holding back writes, or every command, for a while.

use std::time::{Duration, Instant};

use crate::client::{ClientHandle, RequestFlags, Role};
use crate::commands::call::process_command;
use crate::commands::prelude::*;
use crate::resp::{Request, RequestList};

#[derive(Default)]
pub struct Pause {
    /// When `CLIENT PAUSE` ends. Without it, the server is holding writes for its replicas' sake.
    pub until: Option<Instant>,
    holds_reads: bool,
    /// In order of arrival. Each is blocked in its request.
    postponed: Vec<ClientHandle>,
}

impl Context {
    /// Blocks the caller until the pause ends, if that holds such a command back.
    #[cold]
    pub(in crate::commands) fn postpone(&mut self, traits: RequestFlags, request: Request) -> bool {
        let Some(pause) = &mut self.pause else { return false };
        // A client that is served as it waited was promised that before the pause.
        if self.execution.is_retry || !(pause.holds_reads || traits.replicates) {
            return false;
        }
        if self.clients[self.caller].role != Role::User {
            return false;
        }
        let mut waiting = RequestList::default();
        waiting.push(request.iter());
        self.clients[self.caller].blocked = Some(Box::new(waiting));
        pause.postponed.push(self.clients.handle(self.caller));
        true
    }

    pub fn postponed_count(&self) -> usize {
        let postponed = self.pause.iter().flat_map(|pause| &pause.postponed);
        postponed.filter_map(|&handle| self.clients.resolve(handle)).count()
    }

    /// Pauses writes for as long as a handover or a shutdown waits for replicas.
    pub(in crate::commands) fn hold_writes(&mut self) {
        self.pause.get_or_insert_default();
        self.keyspace.is_frozen = true;
    }

    pub fn end_pause_if_due(&mut self) {
        let is_due = |pause: &mut Pause| pause.until.is_none_or(|until| until <= self.clock.now());
        let Some(pause) = self.pause.take_if(is_due) else { return };
        self.keyspace.is_frozen = false;
        if self.is_handing_over() || self.instance.waiting_shutdown.is_some() {
            self.hold_writes();
            if !pause.holds_reads {
                self.pause = Some(Pause { until: None, ..pause });
                return;
            }
        }
        for handle in pause.postponed {
            if let Some(token) = self.clients.resolve(handle) {
                self.resume(token, |cx, waiting| {
                    waiting.iter().for_each(|request| process_command(cx, request))
                });
                self.serve_blocked_clients();
            }
        }
    }
}

/// CLIENT PAUSE timeout [WRITE | ALL]
pub fn client_pause_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    /// For a timeout past what the clock can hold.
    const A_CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);
    if args.len() > 2 {
        return Err(args.subcommand_error("CLIENT"));
    }
    let (is_zero, deadline) =
        (args.clone().next() == Some(b"0"), cx.deadline_in_milliseconds(args));
    let holds_reads = args.is_finished()
        || args
            .choice(&[("ALL", true), ("WRITE", false)])
            .map_err(|_| Error::new("CLIENT PAUSE mode must be WRITE or ALL"))?;
    let until =
        deadline?.unwrap_or(cx.clock.now() + if is_zero { Duration::ZERO } else { A_CENTURY });
    let pause = cx.pause.get_or_insert_default();
    pause.until = pause.until.max(Some(until));
    pause.holds_reads |= holds_reads;
    cx.keyspace.is_frozen = true;
    cx.reply.ok();
    Ok(())
}

/// CLIENT UNPAUSE
pub fn client_unpause_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    if let Some(pause) = &mut cx.pause {
        pause.until = None;
    }
    cx.reply.ok();
    Ok(())
}
