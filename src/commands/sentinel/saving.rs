//! Writing the config file, and the commands that wait for that or for a name lookup.
//!
//! Such a command blocks its client, and is run again when the wait is over.

use std::io;
use std::path::PathBuf;

use log::{info, warn};

use crate::acl::Users;
use crate::commands::call::process_command;
use crate::commands::prelude::*;
use crate::config::{Config, files};
use crate::resp::RequestList;
use crate::sentinel::{Ms, Sentinel, Writer};

/// After a failure, unless a client is waiting.
const RETRY_DELAY: Ms = 5000;

#[derive(Default)]
pub struct Saving {
    writer: Writer,
    retry_at: Ms,
    /// While a command is run again after a write: whether that succeeded.
    pub outcome: Option<bool>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Awaited {
    /// The end of a write of this revision, or of a later one.
    Save(u64),
    /// The end of any lookup.
    Lookup,
}

/// Runs `change`, which writes no reply, and answers once the config file has the change.
pub fn durably(cx: &mut Context, args: &mut Args, change: Handler) -> CommandResult {
    match cx.sentinel_runtime().saving.outcome {
        Some(true) => cx.reply.ok(),
        Some(false) => return Err(Error::new("Failed to save config file. Check server logs.")),
        None => {
            change(cx, args)?;
            if cx.client().blocked.is_none() {
                cx.await_save(args);
            }
        }
    }
    Ok(())
}

/// Writes the file on this thread, for when there is no loop to hold up.
pub fn save_sentinel_now(
    sentinel: &mut Sentinel,
    config: &Config,
    users: &Users,
) -> io::Result<()> {
    let Some(revision) = sentinel.unsaved_revision() else { return Ok(()) };
    let (path, text) = render(sentinel, config, users)?;
    files::replace(&path, &text)?;
    sentinel.note_saved(revision);
    Ok(())
}

fn render(sentinel: &Sentinel, config: &Config, users: &Users) -> io::Result<(PathBuf, Vec<u8>)> {
    config.rewritten(|included| users.config_lines(config, included), &sentinel.directives())
}

fn warn_of_failure(error: &io::Error) {
    warn!("WARNING: Sentinel was not able to save the new configuration on disk!!!: {error}");
}

impl Context {
    pub(super) fn await_save(&mut self, args: &Args) {
        let machine = &mut self.sentinel_runtime().machine;
        let revision = machine.unsaved_revision().unwrap_or_else(|| machine.request_save());
        self.await_in(args, Awaited::Save(revision));
    }

    pub(super) fn await_in(&mut self, args: &Args, awaited: Awaited) {
        let mut request = RequestList::default();
        request.push(args.request().iter());
        self.client().blocked = Some(request.into());
        let handle = self.clients.handle(self.caller);
        self.sentinel_runtime().waiters.push((handle, awaited));
    }

    pub(super) fn resume_waiters(
        &mut self,
        is_over: impl Fn(Awaited) -> bool,
        saved: Option<bool>,
    ) {
        let runtime = self.sentinel_runtime();
        let ready: Vec<_> = runtime.waiters.extract_if(.., |waiter| is_over(waiter.1)).collect();
        runtime.saving.outcome = saved;
        for (handle, _) in ready {
            let Some(token) = self.clients.resolve(handle) else { continue };
            self.resume(token, |cx, waiting| {
                cx.execution.is_retry = true;
                waiting.iter().for_each(|request| process_command(cx, request));
            });
        }
        self.sentinel_runtime().saving.outcome = None;
    }

    pub(super) fn start_save(&mut self, now: Ms) {
        let Some(runtime) = &mut self.sentinel else { return };
        let is_awaited = || runtime.waiters.iter().any(|waiter| waiter.1 != Awaited::Lookup);
        if let Some(revision) = runtime.machine.unsaved_revision()
            && runtime.saving.writer.is_idle()
            && (now >= runtime.saving.retry_at || is_awaited())
        {
            let file = render(&runtime.machine, &self.config, &self.users);
            runtime.saving.writer.start(revision, file, self.links.waker());
        }
    }

    pub(super) fn collect_save(&mut self, now: Ms) {
        let runtime = self.sentinel_runtime();
        let Some((revision, outcome)) = runtime.saving.writer.poll() else { return };
        runtime.saving.retry_at = if outcome.is_ok() { now } else { now + RETRY_DELAY };
        match &outcome {
            Ok(()) => {
                info!("Sentinel new configuration saved on disk");
                runtime.machine.handle_saved(revision, now);
            }
            Err(error) => warn_of_failure(error),
        }
        let is_over = |awaited| matches!(awaited, Awaited::Save(needed) if needed <= revision);
        self.resume_waiters(is_over, Some(outcome.is_ok()));
    }

    /// Before the process ends.
    pub(in crate::commands) fn finish_saving_sentinel(&mut self) {
        let Some(runtime) = &mut self.sentinel else { return };
        runtime.saving.writer.finish();
        if let Err(error) = save_sentinel_now(&mut runtime.machine, &self.config, &self.users) {
            warn_of_failure(&error);
        }
    }
}
