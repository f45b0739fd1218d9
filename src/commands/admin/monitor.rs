//! `MONITOR`.

use super::prelude::*;

pub const FAMILY: Family = Family {
    group: "server",
    commands: &[Command::admin("monitor", 1, monitor_command)
        .flags(&[Flag::ADMIN, Flag::NOSCRIPT, Flag::ANY_TIME])
        .docs("1.0.0", "", "Shows every command that the server runs from now on.")],
};

/// MONITOR
fn monitor_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    if !engine.cx.may_block() {
        return Err(Error::new("MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if !std::mem::replace(&mut engine.client().is_monitor, true) {
        engine.monitors.push(engine.cx.caller);
        engine.cx.reply.ok();
    }
    Ok(())
}
