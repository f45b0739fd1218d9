//! Commands about the server process.

use super::prelude::*;

pub const FAMILY: Family = Family { group: "server", commands: COMMANDS };

const COMMANDS: &[Command] = &[Command::new("time", 1, time_command)
    .flags(&[Flag::ANY_TIME, Flag::FAST])
    .tips(VARIES)
    .docs("2.6.0", "", "Gives the server's time, as seconds and microseconds.")];

/// TIME
fn time_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    let time = cx.execution.script_time.unwrap_or(cx.clock.unix_time());
    cx.reply.array(2);
    cx.reply.bulk_integer(time.as_secs());
    cx.reply.bulk_integer(time.subsec_micros());
    Ok(())
}
