//! `MONITOR`.

use super::prelude::*;
use super::table::Row;
use crate::client::output_cap;
use crate::net::Slice;
use crate::resp::Request;
use crate::text::words::quote;

pub const FAMILY: Family = Family {
    group: "server",
    commands: &[Command::new("monitor", 1, monitor_command)
        .flags(&[Flag::ADMIN, Flag::NOSCRIPT, Flag::ANY_TIME])
        .docs("1.0.0", "", "Shows every command that the server runs from now on.")],
};

/// MONITOR
fn monitor_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    if !cx.may_block() {
        return Err(Error::new("MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if !std::mem::replace(&mut cx.client().is_monitor, true) {
        cx.monitors.push(cx.caller);
        cx.reply.ok();
    }
    Ok(())
}

/// Shows a command of the caller's to every monitor.
#[cold]
pub(super) fn feed(cx: &mut Context, row: &Row, request: Request) {
    if !row.has(Flag::ADMIN | Flag::SKIP_MONITOR) {
        show(cx, row.without_secrets(request));
    }
}

#[cold]
pub(super) fn show<'a>(cx: &mut Context, command: impl Iterator<Item = &'a [u8]>) {
    let (client, time) = (&cx.clients[cx.caller], cx.clock.unix_time());
    let origin = match cx.listeners.unix_path().filter(|_| client.connection.is_unix()) {
        _ if cx.execution.script_time.is_some() => "lua".into(),
        Some(path) => format!("unix:{}", path.to_string_lossy().escape_debug()),
        None => client.connection.peer_name(),
    };
    let words: Vec<_> = command.map(quote).collect();
    let (seconds, micros, db) = (time.as_secs(), time.subsec_micros(), client.db);
    let line = format!("+{seconds}.{micros:06} [{db} {origin}] {}\r\n", words.join(" "));
    let line = Slice::copy_of(line.as_bytes());
    cx.clients.push(&cx.monitors, output_cap(cx.config.client_output_buffer_limit.normal), |_| {
        [line.clone()]
    });
}
