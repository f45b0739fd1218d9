//! Commands that save the data.

use std::time::UNIX_EPOCH;

use super::prelude::*;
use crate::persistence::{Dataset, Origin, Persistence, Purpose};

const fn row(name: &'static str, arity: i32, handler: Handler) -> Command {
    Command::new(name, arity, handler).flags(&[Flag::ADMIN, Flag::NOSCRIPT, Flag::NO_ASYNC_LOADING])
}

pub const FAMILY: Family = Family { group: "server", commands: COMMANDS };

const COMMANDS: &[Command] = &[
    row("save", 1, save_command).flags(&[Flag::NO_MULTI]).docs(
        "1.0.0",
        "",
        "Writes a snapshot, while all clients wait.",
    ),
    row("bgsave", -1, bgsave_command).docs(
        "1.0.0",
        "[SCHEDULE]",
        "Writes a snapshot in the background.",
    ),
    row("bgrewriteaof", 1, bgrewriteaof_command).docs(
        "1.0.0",
        "",
        "Shortens the append-only file in the background.",
    ),
    Command::new("lastsave", 1, lastsave_command)
        .flags(&[Flag::ANY_TIME])
        .fast()
        .category(Category::ADMIN)
        .category(Category::DANGEROUS)
        .tips(VARIES)
        .docs("1.0.0", "", "Gives the time of the last snapshot."),
];

impl Context {
    /// The persistence subsystem, and what it saves.
    pub fn persisting(&mut self) -> (&mut Persistence, Dataset<'_>) {
        let origin = self.origin();
        (
            &mut self.persistence,
            Dataset {
                keyspace: &mut self.keyspace,
                libraries: &self.scripting.libraries,
                config: &self.config,
                origin,
            },
        )
    }

    /// Collects a child that has ended, and starts the next. Replicas come first.
    pub fn persistence_cron(&mut self) {
        let (persistence, data) = self.persisting();
        persistence.collect_child(data);
        self.replication_cron();
        if self.may_fork() {
            let (persistence, data) = self.persisting();
            persistence.start_due_child(data);
        }
    }

    /// Inside a transaction, a child would save half of it.
    pub(super) fn may_fork(&self) -> bool {
        self.persistence.child.is_none() && !self.execution.is_nested && !self.is_loading_sync()
    }

    pub(super) fn save(&mut self) -> CommandResult {
        self.save_at(self.origin().filter(|_| !self.execution.is_nested))
    }

    /// Data with changes that are not in the stream yet has no origin: a replica that resumed from
    /// there would never get them.
    fn save_at(&mut self, origin: Option<Origin>) -> CommandResult {
        let (persistence, data) = self.persisting();
        persistence
            .save(Dataset { origin, ..data }, || false)
            .map_err(|error| Error::new(format!("Error saving the DB: {error}")))
    }

    /// After `FLUSHALL`, the old data must not come back from a snapshot.
    pub(super) fn forget_snapshot(&mut self) {
        self.persistence.cancel(Purpose::Snapshot);
        self.persistence.cancel(Purpose::Transfer);
        if self.config.save.is_empty() || self.keyspace.is_loading() {
            return;
        }
        if self.execution.is_nested || self.save_at(None).is_err() {
            self.persistence.snapshots.runs.is_scheduled = true;
        }
    }
}

fn check_no_background_save(cx: &Context) -> CommandResult {
    if cx.persistence.is_saving() {
        return Err(Error::new("Background save already in progress"));
    }
    Ok(())
}

/// SAVE
fn save_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    check_no_background_save(cx)?;
    cx.persistence.snapshots.runs.started += 1;
    cx.save()?;
    cx.reply.ok();
    Ok(())
}

/// BGSAVE [SCHEDULE]
fn bgsave_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let may_wait = args.take_word("SCHEDULE") || cx.execution.is_nested;
    args.finish()?;
    check_no_background_save(cx)?;
    if cx.may_fork() {
        let (persistence, data) = cx.persisting();
        let started = persistence.start_background_save(data);
        started.map_err(|error| Error::new(format!("Can't save in background: {error}")))?;
        cx.reply.status("Background saving started");
    } else if may_wait {
        cx.persistence.snapshots.runs.is_scheduled = true;
        cx.reply.status("Background saving scheduled");
    } else if cx.is_loading_sync() {
        return Err(Error::new(
            "A full sync is under way: can't BGSAVE right now. Use BGSAVE SCHEDULE to save after it.",
        ));
    } else {
        return Err(Error::new(
            "Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in \
             order to schedule a BGSAVE whenever possible.",
        ));
    }
    Ok(())
}

/// BGREWRITEAOF
fn bgrewriteaof_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    if cx.persistence.is_running(Purpose::Rewrite) {
        return Err(Error::new("Background append only file rewriting already in progress"));
    }
    if cx.may_fork() {
        let (persistence, data) = cx.persisting();
        persistence.start_rewrite(data).map_err(|_| {
            Error::new("Can't execute an AOF background rewriting. Please check the server logs for more information.")
        })?;
        cx.reply.status("Background append only file rewriting started");
    } else {
        let rewrites = &mut cx.persistence.aof.rewrites;
        (rewrites.is_scheduled, rewrites.consecutive_failures) = (true, 0);
        cx.reply.status("Background append only file rewriting scheduled");
    }
    Ok(())
}

/// LASTSAVE
fn lastsave_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    let time = cx.persistence.snapshots.last_saved.duration_since(UNIX_EPOCH).unwrap_or_default();
    cx.reply.count(time.as_secs() as usize);
    Ok(())
}
