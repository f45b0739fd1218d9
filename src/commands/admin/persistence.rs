//! `SAVE`, `BGSAVE`, `BGREWRITEAOF` and `LASTSAVE`.

use std::time::UNIX_EPOCH;

use super::prelude::*;
use crate::persistence::Purpose;

const fn row(name: &'static str, arity: i32, handler: AdminHandler) -> Command {
    Command::admin(name, arity, handler).flags(&[
        Flag::ADMIN,
        Flag::NOSCRIPT,
        Flag::NO_ASYNC_LOADING,
    ])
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
        "[SCHEDULE|CANCEL]",
        "Writes a snapshot in the background.",
    ),
    row("bgrewriteaof", 1, bgrewriteaof_command).docs(
        "1.0.0",
        "",
        "Shortens the append-only file in the background.",
    ),
    Command::admin("lastsave", 1, lastsave_command)
        .flags(&[Flag::ANY_TIME])
        .fast()
        .category(Category::ADMIN)
        .category(Category::DANGEROUS)
        .tips(VARIES)
        .docs("1.0.0", "", "Gives the time of the last snapshot."),
];

fn check_no_background_save(engine: &Engine) -> CommandResult {
    if engine.persistence.is_saving() {
        return Err(Error::new("Background save already in progress"));
    }
    Ok(())
}

/// SAVE
fn save_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    check_no_background_save(engine)?;
    engine.persistence.snapshots.runs.started += 1;
    engine.save()?;
    engine.cx.reply.ok();
    Ok(())
}

/// BGSAVE [SCHEDULE | CANCEL]
fn bgsave_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    if args.take_word("CANCEL") {
        args.finish()?;
        return cancel_background_save(engine);
    }
    let may_wait = args.take_word("SCHEDULE") || engine.cx.execution.is_nested();
    args.finish()?;
    check_no_background_save(engine)?;
    if engine.may_fork() {
        let (persistence, data) = engine.persistence_and_dataset();
        let started = persistence.start_background_save(data);
        started.map_err(|error| Error::new(format!("Can't save in background: {error}")))?;
        engine.cx.reply.status("Background saving started");
    } else if may_wait {
        engine.persistence.snapshots.runs.is_scheduled = true;
        engine.cx.reply.status("Background saving scheduled");
    } else if engine.replication.is_loading_snapshot() {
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

fn cancel_background_save(engine: &mut Engine) -> CommandResult {
    if engine.persistence.is_running(Purpose::Snapshot) {
        engine.persistence.cancel(Purpose::Snapshot);
        engine.cx.reply.status("Background saving cancelled");
    } else if std::mem::take(&mut engine.persistence.snapshots.runs.is_scheduled) {
        engine.cx.reply.status("Scheduled background saving cancelled");
    } else {
        return Err(Error::new("Background saving is currently not in progress or scheduled"));
    }
    Ok(())
}

/// BGREWRITEAOF
fn bgrewriteaof_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    if engine.persistence.is_running(Purpose::Rewrite) {
        return Err(Error::new("Background append only file rewriting already in progress"));
    }
    if engine.may_fork() {
        let (persistence, data) = engine.persistence_and_dataset();
        persistence.start_rewrite(data).map_err(|_| {
            Error::new("Can't execute an AOF background rewriting. Please check the server logs for more information.")
        })?;
        engine.cx.reply.status("Background append only file rewriting started");
    } else {
        let rewrites = &mut engine.persistence.aof.rewrites;
        (rewrites.is_scheduled, rewrites.consecutive_failures) = (true, 0);
        engine.cx.reply.status("Background append only file rewriting scheduled");
    }
    Ok(())
}

/// LASTSAVE
fn lastsave_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    let time =
        engine.persistence.snapshots.last_saved.duration_since(UNIX_EPOCH).unwrap_or_default();
    engine.cx.reply.count(time.as_secs() as usize);
    Ok(())
}
