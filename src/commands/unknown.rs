//! Requests that name no command.

use log::warn;

use super::call::reply_with_error;
use super::context::Context;
use super::error::{Error, until_nul};
use super::transaction;
use crate::resp::Request;

/// How much of a client's text the error quotes.
const MAX_QUOTED_LEN: usize = 128;

#[cold]
pub fn refuse(cx: &mut Context, request: Request) {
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
    transaction::doom(cx);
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
