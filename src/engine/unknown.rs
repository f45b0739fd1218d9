//! Requests that name no command.

use log::warn;

use super::{Engine, Error, reply_with_error, transaction, until_nul};
use crate::resp::Request;

/// How much of a client's text the error quotes.
const MAX_QUOTED_LEN: usize = 128;

#[cold]
pub fn refuse(engine: &mut Engine, request: Request) {
    let name = request.get(0).unwrap_or_default();
    if name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:") {
        return refuse_http(engine);
    }
    let text = match (engine.commands.find(name), request.get(1)) {
        (Some(_), Some(subcommand)) => {
            let hint = format!("'. Try {} HELP.", String::from_utf8_lossy(name).to_uppercase());
            [b"unknown subcommand '", clip(subcommand, MAX_QUOTED_LEN), hint.as_bytes()].concat()
        }
        _ => {
            let mut quoted = Vec::new();
            for argument in request.skip(1).iter() {
                let Some(room @ 1..) = MAX_QUOTED_LEN.checked_sub(quoted.len()) else { break };
                quoted.extend([b"'", clip(argument, room), b"' "].concat());
            }
            let name = clip(name, MAX_QUOTED_LEN);
            [b"unknown command '", name, b"', with args beginning with: ", &quoted].concat()
        }
    };
    transaction::flag_error(engine);
    reply_with_error(engine, Error::Unknown(text.into()));
}

fn clip(argument: &[u8], len: usize) -> &[u8] {
    until_nul(&argument[..argument.len().min(len)])
}

/// Closes a connection that speaks HTTP. A web page can make a browser post to this port, and the
/// lines of the request's body would run as commands.
fn refuse_http(engine: &mut Engine) {
    let minute = engine.uptime_s() / 60;
    if engine.process.http_warning_minute.replace(minute) != Some(minute) {
        warn!(
            "Possible SECURITY ATTACK detected: {} sent an HTTP request. Connection aborted.",
            engine.client().connection.peer_name()
        );
    }
    engine.clients.close_soon(engine.cx.caller);
}
