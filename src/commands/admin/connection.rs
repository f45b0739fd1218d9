//! Commands about the caller's own connection.

use super::client::client_name;
use super::prelude::*;
use crate::acl::{DEFAULT_NAME, UserId};
use crate::client::{Lifecycle, ReplyMode, Role};
use crate::history::is_note;
use crate::persistence::aof::encode_note;
use crate::resp::{Protocol, Request};

const fn row(name: &'static str, arity: i32, handler: AdminHandler) -> Command {
    Command::admin(name, arity, handler).flags(&[Flag::FAST]).category(Category::CONNECTION)
}

/// Builds the table entry of a command that is allowed even before authentication, while loading,
/// on a stale replica and during a busy script.
const fn handshake(name: &'static str, arity: i32, handler: AdminHandler) -> Command {
    row(name, arity, handler).flags(&[
        Flag::NOSCRIPT,
        Flag::ANY_TIME,
        Flag::NO_AUTH,
        Flag::ALLOW_BUSY,
    ])
}

pub const FAMILY: Family = Family { group: "connection", commands: COMMANDS };

const COMMANDS: &[Command] = &[
    row("ping", -1, ping_command)
        .special(Special::Ping)
        .flags(&[Flag::WHILE_SUBSCRIBED])
        .tips(ON_ALL_SHARDS)
        .docs("1.0.0", "[message]", "Checks that the server answers."),
    row("echo", 2, echo_command).flags(&[Flag::ANY_TIME]).docs(
        "1.0.0",
        "message",
        "Sends a message back.",
    ),
    row("select", 2, select_command)
        .flags(&[Flag::IN_AOF, Flag::MUST_REPLAY])
        .flags(&[Flag::ANY_TIME])
        .docs("1.0.0", "index:integer", "Switches this connection to another database."),
    handshake("auth", -2, auth_command).secrets(|_, index| index > 0).docs(
        "1.0.0",
        "[username] password",
        "Logs in.",
    ),
    handshake("hello", -1, hello_command).secrets(follows_auth).docs(
        "6.0.0",
        "[protover:integer [AUTH username password] [SETNAME clientname]]",
        "Chooses the protocol and describes the server.",
    ),
    handshake("quit", -1, quit_command)
        .flags(&[Flag::ENDS_TRANSACTION])
        .flags(&[Flag::WHILE_SUBSCRIBED, Flag::NOT_QUEUED])
        .docs("1.0.0", "", "Closes this connection once its replies are sent."),
    handshake("reset", 1, reset_command)
        .flags(&[Flag::ENDS_TRANSACTION])
        .flags(&[Flag::WHILE_SUBSCRIBED, Flag::NOT_QUEUED])
        .docs("6.2.0", "", "Makes this connection as it was when it opened."),
];

/// PING [message]
///
/// From the primary, the message may be a note of history ids.
fn ping_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let message = args.next();
    args.finish().map_err(|_| Error::Arity)?;
    if let Some(note) = message.filter(|text| engine.cx.is_replay() && is_note(text)) {
        engine.with_histories(|histories| histories.follow_note(note));
        engine.cx.keyspace.propagation.aof.annotate(&encode_note(note));
    } else if engine.cx.reply.protocol == Protocol::Resp2
        && engine.pubsub.is_subscriber(engine.cx.caller)
    {
        engine.cx.reply.bulks([b"pong", message.unwrap_or_default()]);
    } else if let Some(message) = message {
        engine.cx.reply.bulk(message);
    } else {
        engine.cx.reply.status("PONG");
    }
    Ok(())
}

/// ECHO message
fn echo_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    engine.cx.reply.bulk(args.bytes()?);
    Ok(())
}

/// SELECT index
fn select_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    if args.clone().integer_between(i32::MIN.into()..=i32::MAX.into())? != 0 {
        engine.cx.refuse_in_cluster("SELECT is not allowed in cluster mode")?;
    }
    let db = engine.cx.database_number(args)?;
    engine.select(db);
    engine.cx.reply.ok();
    Ok(())
}

/// AUTH [username] password
fn auth_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (first, second) = (args.bytes()?, args.next());
    args.finish()?;
    match second {
        Some(password) => engine.authenticate(args.request(), first, password)?,
        None if !engine.users[UserId::DEFAULT].takes_any_password() => {
            engine.authenticate(args.request(), DEFAULT_NAME, first)?;
        }
        None => {
            return Err(Error::new(
                "AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?",
            ));
        }
    }
    engine.cx.reply.ok();
    Ok(())
}

/// HELLO [protover [AUTH username password] [SETNAME clientname]]
fn hello_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let mut protocol = engine.cx.reply.protocol;
    if !args.is_finished() {
        let error_text = "Protocol version is not an integer or out of range";
        protocol = match args.integer_in(i64::MIN..=i64::MAX, error_text)? {
            2 => Protocol::Resp2,
            3 => Protocol::Resp3,
            _ => return Err(Error::coded("NOPROTO unsupported protocol version")),
        };
    }
    let (mut credentials, mut name) = (None, None);
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "AUTH" if args.len() >= 2 => credentials = Some((args.bytes()?, args.bytes()?)),
            "SETNAME" if args.len() >= 1 => name = Some(client_name(args.bytes()?)?),
            _ => return Err(Error::quoting("Syntax error in HELLO option '", option.as_sent, "'")),
        }
    }
    if let Some((username, password)) = credentials {
        engine.authenticate(args.request(), username, password)?;
    }
    if engine.must_authenticate() {
        return Err(Error::coded(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
             HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and \
             select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        engine.client().labels.name = name;
    }
    switch_protocol(engine, protocol);

    let role = if engine.replication.is_replica() { "replica" } else { "master" };
    let role = engine.sentinel.is_none().then_some(role);
    let (id, mode, reply) = (engine.client().id, engine.mode(), &mut engine.cx.reply);
    reply.map(6 + usize::from(role.is_some()));
    ["server", "redis", "version", engine.cx.config.reported_version(), "proto"]
        .iter()
        .for_each(|text| reply.bulk(text));
    reply.integer(protocol.version().into());
    reply.bulk("id");
    reply.count(id as usize);
    ["mode", mode].iter().for_each(|text| reply.bulk(text));
    role.iter().flat_map(|role| ["role", role]).for_each(|text| reply.bulk(text));
    reply.bulk("modules");
    reply.array(0);
    Ok(())
}

/// Whether the `HELLO` argument at `index` is the username or password after `AUTH`, which must be
/// redacted.
fn follows_auth(request: Request, index: usize) -> bool {
    let is_auth = |index| request.get(index).is_some_and(|word| word.eq_ignore_ascii_case(b"AUTH"));
    (index.saturating_sub(2)..index).any(is_auth)
}

fn switch_protocol(engine: &mut Engine, protocol: Protocol) {
    engine.client().protocol = protocol;
    engine.cx.reply.protocol = protocol;
}

/// QUIT
fn quit_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    engine.client().lifecycle = Lifecycle::CloseAfterReply;
    engine.cx.reply.ok();
    Ok(())
}

/// RESET
fn reset_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    if engine.client().role != Role::Normal {
        return Err(Error::new("can only reset normal client connections"));
    }
    let pace = engine.unsubscribing_pace();
    if !engine.pubsub.forget_client(engine.cx.caller, pace, &mut engine.histories) {
        engine.block_to_unsubscribe(args.request());
        return Ok(());
    }
    engine.forget_client(engine.cx.caller);
    engine.select(0);
    switch_protocol(engine, Protocol::Resp2);
    let client = &mut engine.clients[engine.cx.caller];
    client.transaction = None;
    (client.is_exempt_from_eviction, client.leaves_keys_untouched) = (false, false);
    (client.is_asking, client.reads_from_replica) = (false, false);
    client.user = UserId::DEFAULT;
    client.authenticated = engine.users[UserId::DEFAULT].is_open();
    client.labels.name = Box::default();
    if client.reply_mode == ReplyMode::Off {
        client.reply_mode = ReplyMode::On;
    }
    engine.update_keyspace_mode();
    engine.cx.reply.status("RESET");
    Ok(())
}
