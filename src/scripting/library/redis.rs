//! The `redis` library, through which scripts call commands and interact with the server.

use either::Either;
use log::Level;

use super::Dialect;
use crate::REDIS_VERSION;
use crate::keyspace::PropagateTo;
use crate::resp::{Protocol, Request};
use crate::scripting::Host;
use crate::scripting::lua::{Lua, Outcome, Raise, Value};
use crate::scripting::replies::{push_error, push_reply, push_tagged};
use crate::text::float::format_double;

const LOG_LEVELS: [(&str, Level); 4] = [
    ("LOG_DEBUG", Level::Trace),
    ("LOG_VERBOSE", Level::Debug),
    ("LOG_NOTICE", Level::Info),
    ("LOG_WARNING", Level::Warn),
];

pub fn install(lua: &mut Lua, dialect: Dialect) {
    install_basics(lua);
    lua.set_functions(&[
        ("call", call),
        ("pcall", pcall),
        ("acl_check_cmd", acl_check_cmd),
        ("error_reply", error_reply),
        ("status_reply", status_reply),
        ("set_repl", set_repl),
        ("setresp", setresp),
        ("sha1hex", sha1hex),
    ]);
    let targets = [
        ("REPL_NONE", PropagateTo::empty()),
        ("REPL_AOF", PropagateTo::AOF),
        ("REPL_SLAVE", PropagateTo::REPLICAS),
        ("REPL_REPLICA", PropagateTo::REPLICAS),
        ("REPL_ALL", PropagateTo::all()),
    ];
    lua.set_values(&targets.map(|(name, targets)| (name, Value::Number(targets.bits().into()))));
    if dialect == Dialect::Scripts {
        lua.set_functions(&[
            // Herald always propagates a script's commands, and never the script itself.
            ("replicate_commands", |lua| lua.give(Value::Boolean(true))),
            // In Redis these two functions act only under the Lua debugger, which Herald lacks.
            ("breakpoint", |lua| lua.give(Value::Boolean(false))),
            ("debug", |_| Ok(0)),
        ]);
    }
}

/// Installs the part of `redis` that a function library can use while it is being loaded.
pub fn install_basics(lua: &mut Lua) {
    lua.set_functions(&[("log", log)]);
    for (number, (name, _)) in (0..).zip(LOG_LEVELS) {
        lua.set_values(&[(name, Value::Number(number.into()))]);
    }
    let version =
        REDIS_VERSION.split('.').fold(0, |sum, part| sum << 8 | part.parse().unwrap_or(0));
    lua.set_values(&[
        ("REDIS_VERSION", Value::String(REDIS_VERSION.as_bytes())),
        ("REDIS_VERSION_NUM", Value::Number(version.into())),
    ]);
}

/// Pushes `{ err = "ERR <text>" }`, and returns the `Raise` that raises this table.
#[cold]
pub fn raise_error(lua: &mut Lua, text: &str) -> Raise {
    push_tagged(lua, "err", Value::String(format!("ERR {text}").as_bytes()));
    Raise::Top
}

/// Pops all the Lua arguments, converts them to a command request, and passes the request to
/// `action`.
fn with_request(
    lua: &mut Lua,
    action: impl FnOnce(&mut Lua, &mut dyn Host, Request) -> Outcome,
) -> Outcome {
    let runtime = lua.runtime();
    runtime.check_not_stopped()?;
    if lua.top() == 0 {
        return Err(raise_error(
            lua,
            "Please specify at least one argument for this redis lib call",
        ));
    }
    let mut requests = runtime.session.request.borrow_mut();
    let mut len = 0;
    requests.push((1..=lua.top()).map_while(|index| match lua.value(index) {
        Value::String(text) => {
            len += text.len();
            runtime.check_len(len).ok().map(|()| Either::Left(text))
        }
        // Adding zero turns -0 into 0.
        Value::Number(number) => Some(Either::Right(format_double(number + 0.0))),
        _ => None,
    }));
    let request = requests.iter().next().filter(|request| request.len() == lua.top() as usize);
    lua.truncate(0);
    let result = runtime.check_len(len).and_then(|()| match request {
        Some(request) => runtime.with_host(|host| action(lua, host, request)),
        None => {
            Err(raise_error(lua, "Lua redis lib command arguments must be strings or integers"))
        }
    });
    requests.clear();
    result
}

/// redis.call(command, ...)
fn call(lua: &mut Lua) -> Outcome<usize> {
    with_request(lua, |lua, host, request| {
        let mut reply = host.call(request, lua.runtime().session.protocol.get());
        let is_error = reply.starts_with(b"-");
        push_reply(lua, &mut reply)?;
        if is_error { Err(Raise::Top) } else { Ok(()) }
    })?;
    Ok(1)
}

/// redis.pcall(command, ...)
fn pcall(lua: &mut Lua) -> Outcome<usize> {
    match call(lua) {
        Err(Raise::Top) => Ok(1),
        result => result,
    }
}

/// redis.acl_check_cmd(command, ...)
fn acl_check_cmd(lua: &mut Lua) -> Outcome<usize> {
    with_request(lua, |lua, host, request| {
        let is_permitted = host
            .permits(request)
            .ok_or_else(|| raise_error(lua, "Invalid command passed to redis.acl_check_cmd()"))?;
        lua.push(Value::Boolean(is_permitted));
        Ok(())
    })?;
    Ok(1)
}

/// Passes the single string argument to `push`, which builds the result. For any other arguments
/// the result is an error table, which is returned and not raised.
fn reply_from_text(lua: &mut Lua, push: fn(&mut Lua, &[u8])) -> Outcome<usize> {
    if lua.top() == 1 && matches!(lua.value(1), Value::String(_)) {
        let text = lua.string_argument(1)?;
        push(lua, text);
    } else {
        push_error(lua, b"ERR wrong number or type of arguments");
    }
    Ok(1)
}

/// redis.error_reply(text)
fn error_reply(lua: &mut Lua) -> Outcome<usize> {
    reply_from_text(lua, |lua, text| push_error(lua, text.strip_prefix(b"-").unwrap_or(text)))
}

/// redis.status_reply(text)
fn status_reply(lua: &mut Lua) -> Outcome<usize> {
    reply_from_text(lua, |lua, text| push_tagged(lua, "ok", Value::String(text)))
}

/// Reads the function's single argument as an integer. A value that is not a number reads as 0.
fn only_integer(lua: &mut Lua, function: &str) -> Outcome<i32> {
    match lua.top() {
        1 => Ok(lua.number(1).unwrap_or_default() as i32),
        _ => Err(raise_error(lua, &format!("redis.{function}() requires one argument."))),
    }
}

/// redis.set_repl(targets)
fn set_repl(lua: &mut Lua) -> Outcome<usize> {
    let targets = only_integer(lua, "set_repl")?.try_into().ok().and_then(PropagateTo::from_bits);
    let targets = targets.ok_or_else(|| {
        raise_error(
            lua,
            "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        )
    })?;
    lua.runtime().with_host(|host| {
        host.propagate_to(targets);
        Ok(0)
    })
}

/// redis.setresp(version)
fn setresp(lua: &mut Lua) -> Outcome<usize> {
    let protocol = match only_integer(lua, "setresp")? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(raise_error(lua, "RESP version must be 2 or 3.")),
    };
    lua.runtime().session.protocol.set(protocol);
    Ok(0)
}

/// redis.sha1hex(text)
fn sha1hex(lua: &mut Lua) -> Outcome<usize> {
    if lua.top() != 1 {
        return Err(raise_error(lua, "wrong number of arguments"));
    }
    let text = lua.text(1).unwrap_or_default();
    lua.runtime().spend(text.len())?;
    lua.give(Value::String(sha1_smol::Sha1::from(text).digest().to_string().as_bytes()))
}

/// redis.log(level, text, ...)
fn log(lua: &mut Lua) -> Outcome<usize> {
    if lua.top() < 2 {
        return Err(raise_error(lua, "redis.log() requires two arguments or more."));
    }
    let number = lua
        .number(1)
        .ok_or_else(|| raise_error(lua, "First argument must be a number (log level)."))?;
    let level = usize::try_from(number as i32).ok().and_then(|number| LOG_LEVELS.get(number));
    let &(_, level) = level.ok_or_else(|| raise_error(lua, "Invalid debug level."))?;
    if log::log_enabled!(level) {
        let words: Vec<_> = (2..=lua.top()).filter_map(|index| lua.text(index)).collect();
        lua.runtime().check_len(words.iter().map(|word| word.len()).sum())?;
        log::log!(level, "{}", String::from_utf8_lossy(&words.join(&b' ')));
    }
    Ok(0)
}
