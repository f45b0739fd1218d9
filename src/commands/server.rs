//! Commands about the server process.

use log::warn;

use super::prelude::*;

pub const FAMILY: Family = Family { group: "server", commands: COMMANDS };

const COMMANDS: &[Command] = &[
    Command::new("time", 1, time_command).flags(&[Flag::ANY_TIME, Flag::FAST]).tips(VARIES).docs(
        "2.6.0",
        "",
        "Gives the server's time, as seconds and microseconds.",
    ),
    Command::new("shutdown", -1, shutdown_command)
        .flags(&[Flag::ADMIN, Flag::NOSCRIPT, Flag::ANY_TIME, Flag::NO_MULTI, Flag::ALLOW_BUSY])
        .docs("1.0.0", "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]", "Stops the server."),
];

/// TIME
fn time_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    let time = cx.clock.unix_time();
    cx.reply.array(2);
    cx.reply.bulk_integer(time.as_secs());
    cx.reply.bulk_integer(time.subsec_micros());
    Ok(())
}

/// SHUTDOWN [NOSAVE | SAVE] [NOW] [FORCE] [ABORT]
fn shutdown_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let [mut save, mut no_save, mut now, mut force, mut abort] = [false; 5];
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "SAVE" => save = true,
            "NOSAVE" => no_save = true,
            "NOW" => now = true,
            "FORCE" => force = true,
            "ABORT" => abort = true,
            _ => return Err(Error::Syntax),
        }
    }
    if (save && no_save) || (abort && (save || no_save || now || force)) {
        return Err(Error::Syntax);
    }
    if abort {
        return Err(Error::new("No shutdown in progress."));
    }
    if save && !force {
        warn!("SHUTDOWN SAVE refused: Herald cannot write snapshots yet.");
        return Err(Error::new("Errors trying to SHUTDOWN. Check logs."));
    }
    cx.instance.shutdown_requested = true;
    Ok(())
}
