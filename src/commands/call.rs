//! The one path from a request to its handler.

use log::warn;

use super::args::Args;
use super::context::Context;
use super::error::{CommandResult, Error, until_nul};
use super::table::{Flag, Row};
use crate::client::ReplyMode;
use crate::resp::{Protocol, Request};

/// How much of a client's text an error about an unknown command quotes.
const MAX_QUOTED_LEN: usize = 128;

/// Checks and runs one request of the caller's. `request` is not empty.
#[inline]
pub fn process_command(cx: &mut Context, request: Request) {
    let reply_start = cx.reply.len();
    let row = cx.commands.lookup(request);
    cx.client().last_command = row.map(|row| row.name);
    let mut confirms_subscriptions = false;
    match row {
        None => refuse_unknown(cx, request),
        Some(row) => match admit(cx, row, request) {
            Ok(()) => {
                confirms_subscriptions = call(cx, row, request) && row.has(Flag::PUSHES_REPLY)
            }
            Err(error) => {
                cx.stats.command_mut(row.id).rejected += 1;
                reply_with_error(cx, error);
            }
        },
    }
    if cx.client().reply_mode != ReplyMode::On {
        apply_reply_mode(cx, reply_start, confirms_subscriptions);
    }
    cx.clients.append_deferred_pushes(&mut cx.reply);
}

/// The checks that come before a command runs, in Redis's order.
#[inline]
fn admit(cx: &Context, row: &Row, request: Request) -> CommandResult {
    if !row.accepts_count(request.len()) {
        return Err(Error::Arity);
    }
    if cx.must_authenticate() && !row.has(Flag::NO_AUTH) {
        return Err(Error::coded("NOAUTH Authentication required."));
    }
    // In RESP2 a subscriber could not tell an ordinary reply from a message.
    if cx.reply.protocol == Protocol::Resp2
        && cx.pubsub.is_subscriber(cx.caller)
        && !row.has(Flag::WHILE_SUBSCRIBED)
    {
        return Err(Error::new(format!(
            "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
             are allowed in this context",
            row.name
        )));
    }
    Ok(())
}

/// Runs a command that has been admitted, and accounts for it. Returns whether it succeeded.
///
/// A command's time runs from the last tick of the clock, so that a pipeline reads it once for each
/// command.
#[inline]
fn call(cx: &mut Context, row: &'static Row, request: Request) -> bool {
    let (started, reply_start) = (cx.clock.now(), cx.reply.len());
    let result = (row.handler)(cx, &mut Args::new(request, row.name_len()));
    let time = cx.clock.tick() - started;
    cx.stats.record_call(row.id, time, cx.config.latency_tracking);
    let Err(error) = result else { return true };
    cx.reply.truncate(reply_start);
    cx.stats.command_mut(row.id).failed += 1;
    reply_with_error(cx, error);
    false
}

#[cold]
pub fn reply_with_error(cx: &mut Context, error: Error) {
    let text = error.into_text(cx.client().last_command.unwrap_or_default());
    cx.stats.record_error(&text);
    cx.reply.error(&text);
}

/// `CLIENT REPLY` silences replies, but not confirmations of subscriptions, which are pushes.
#[cold]
fn apply_reply_mode(cx: &mut Context, reply_start: usize, is_push: bool) {
    if !is_push {
        cx.reply.truncate(reply_start);
    }
    let mode = &mut cx.client().reply_mode;
    *mode = match *mode {
        ReplyMode::SkipNext => ReplyMode::SkipThis,
        ReplyMode::SkipThis => ReplyMode::On,
        steady => steady,
    };
}

#[cold]
fn refuse_unknown(cx: &mut Context, request: Request) {
    let name = request.get(0).unwrap_or_default();
    if name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:") {
        return refuse_http(cx);
    }
    let error = match (cx.commands.find(name), request.get(1)) {
        (Some(_), Some(subcommand)) => {
            let hint = format!("'. Try {} HELP.", String::from_utf8_lossy(name).to_uppercase());
            Error::quoting("unknown subcommand '", clip(subcommand, MAX_QUOTED_LEN), &hint)
        }
        _ => {
            let mut quoted = Vec::new();
            for argument in request.skip(1).iter() {
                let Some(room @ 1..) = MAX_QUOTED_LEN.checked_sub(quoted.len()) else { break };
                quoted.extend([b"'", clip(argument, room), b"' "].concat());
            }
            let name = clip(name, MAX_QUOTED_LEN);
            Error::new(
                [b"unknown command '", name, b"', with args beginning with: ", &quoted].concat(),
            )
        }
    };
    reply_with_error(cx, error);
}

fn clip(argument: &[u8], len: usize) -> &[u8] {
    until_nul(&argument[..argument.len().min(len)])
}

/// A web page can make a browser post to this port, and the body's lines would run as commands.
fn refuse_http(cx: &mut Context) {
    let minute = cx.uptime_s() / 60;
    if cx.instance.http_warning_minute.replace(minute) != Some(minute) {
        warn!(
            "Possible SECURITY ATTACK detected: {} sent an HTTP request. Connection aborted.",
            cx.client().connection.peer_name()
        );
    }
    cx.close_soon(cx.caller);
}
