//! The checks that a command must pass before it runs or is queued.

use super::eviction::OUT_OF_MEMORY;
use super::request_flags::request_flags;
use super::table::{Flag, Row, Special};
use super::{CommandResult, Engine, Error};
use crate::acl::UserId;
use crate::client::Role;
use crate::config::Guard;
use crate::net::Connection;
use crate::resp::{Protocol, Request};

const READ_ONLY: Error = Error::coded("READONLY You can't write against a read only replica.");
const TOO_FEW_REPLICAS: Error = Error::coded("NOREPLICAS Not enough good replicas to write.");
const PRIMARY_DOWN: Error = Error::coded(
    "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
);

/// The checks come in Redis's order, which decides the error that a request gets if it fails
/// several.
#[inline]
pub fn admit(engine: &mut Engine, row: &Row, request: Request) -> CommandResult {
    if !row.accepts_count(request.len()) {
        return Err(Error::Arity);
    }
    if engine.cx.execution.is_from_primary() && !row.has(Flag::ADMIN) {
        return Ok(());
    }
    if row.has(Flag::PROTECTED) && !engine.passes_guard(engine.cx.config.enable_debug_command) {
        return Err(Error::new(
            "DEBUG command not allowed. If the enable-debug-command option is set to \"local\", \
             you can run it from a local connection, otherwise you need to set this option in the \
             configuration file, and then restart the server.",
        ));
    }
    if engine.must_authenticate() && !row.has(Flag::NO_AUTH) {
        return Err(Error::coded("NOAUTH Authentication required."));
    }
    if row.has(Flag::NO_MULTI) && engine.client().transaction.is_some() {
        return Err(Error::new("Command not allowed inside a transaction"));
    }
    engine.authorize(row, request, engine.scope())?;
    if engine.cluster.is_some() {
        engine.admit_by_slot(row, request)?;
    }
    if engine.is_out_of_memory() && needs_memory(engine, row, request) {
        return Err(OUT_OF_MEMORY);
    }
    // `PING` fails too, so that a health check notices a failed disk.
    if let Some(error) = engine.persistence.write_error(&engine.cx.config)
        && (request_flags(engine, row, request).writes || row.special == Special::Ping)
    {
        return Err(Error::Other(error.into_bytes().into()));
    }
    if engine.replication.is_replica() || engine.cx.config.min_replicas_to_write > 0 {
        admit_by_role(engine, row, request)?;
    }
    let client = &engine.clients[engine.cx.caller];
    // In RESP2 a subscriber could not tell an ordinary reply from a message.
    if client.protocol == Protocol::Resp2
        && engine.pubsub.is_subscriber(engine.cx.caller)
        && !row.has(Flag::WHILE_SUBSCRIBED)
        && !engine.histories.relay.is_peer(engine.cx.caller)
    {
        return Err(Error::new(format!(
            "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
             are allowed in this context",
            row.name
        )));
    }
    if engine.is_loading() && !row.has(Flag::LOADING) {
        return Err(Error::Loading);
    }
    if !row.has(Flag::ALLOW_BUSY) {
        engine.check_not_busy()?;
    }
    if (client.is_monitor || client.role == Role::Replica)
        && (row.has(Flag::WRITE | Flag::READONLY | Flag::MAY_REPLICATE))
    {
        return Err(Error::new("Replica can't interact with the keyspace"));
    }
    Ok(())
}

/// Whether the request is refused above `maxmemory`. Queueing any command takes memory, so after
/// `MULTI` every command is refused except those that end the transaction.
#[cold]
fn needs_memory(engine: &mut Engine, row: &Row, request: Request) -> bool {
    request_flags(engine, row, request).grows
        || (engine.client().transaction.is_some() && !row.has(Flag::ENDS_TRANSACTION))
}

/// Refuses what the replication role forbids: writes, stale reads, and reads during a full sync.
fn admit_by_role(engine: &mut Engine, row: &Row, request: Request) -> CommandResult {
    let flags = request_flags(engine, row, request);
    if engine.client().follows_redirects && engine.cluster.is_none() {
        redirect_to_primary(engine, row, flags.writes)?;
    }
    if flags.writes {
        engine.check_role_allows_writes()?;
    }
    if flags.denied_when_stale {
        engine.check_not_stale()?;
    }
    let is_refused = match engine.replication.visible_load(engine.cx.clock.now()) {
        Some(load) if load.is_async => row.has(Flag::NO_ASYNC_LOADING),
        Some(_) => flags.denied_while_loading,
        None => false,
    };
    if is_refused { Err(Error::Loading) } else { Ok(()) }
}

/// On a replica, answers a write with the primary's address. A read gets the same answer, unless the
/// client has sent `READONLY`.
fn redirect_to_primary(engine: &Engine, row: &Row, writes: bool) -> CommandResult {
    let reads = row.has(Flag::READONLY) && !engine.clients[engine.cx.caller].reads_from_replica;
    match engine.replication.primary_link().map(|link| &link.primary) {
        Some(primary) if writes || reads => {
            Err(Error::Redirection(format!("REDIRECT {}:{}", primary.host, primary.port).into()))
        }
        _ => Ok(()),
    }
}

impl Engine {
    /// A client that connected while there was no password stays authenticated when one is set.
    #[inline]
    pub fn must_authenticate(&self) -> bool {
        !self.clients[self.cx.caller].authenticated && !self.users[UserId::DEFAULT].is_open()
    }

    /// Whether an `enable-*` directive with this value lets the caller through.
    pub fn passes_guard(&self, guard: Guard) -> bool {
        match guard {
            Guard::Yes => true,
            Guard::Local => self.clients[self.cx.caller].connection.is_local(),
            Guard::No => false,
        }
    }

    /// Whether protected mode refuses the connection.
    pub fn is_protected_from(&self, connection: &Connection) -> bool {
        self.cx.config.protected_mode
            && self.users[UserId::DEFAULT].takes_any_password()
            && !connection.is_local()
    }

    /// Applies `replica-read-only` and `min-replicas-to-write`.
    pub fn check_role_allows_writes(&self) -> CommandResult {
        let config = &self.cx.config;
        if self.is_exempt_from_role_checks() {
            return Ok(());
        }
        if self.replication.is_replica() {
            return if config.replica_read_only { Err(READ_ONLY) } else { Ok(()) };
        }
        match self.replication.good_replica_count(config, self.cx.clock.now()) {
            Some(count) if count < config.min_replicas_to_write => Err(TOO_FEW_REPLICAS),
            _ => Ok(()),
        }
    }

    /// Whether this is a replica whose link is down, with `replica-serve-stale-data no`.
    pub fn is_stale(&self) -> bool {
        !self.cx.config.replica_serve_stale_data
            && !self.is_exempt_from_role_checks()
            && self.replication.primary_link().is_some_and(|link| !link.is_up())
    }

    pub fn check_not_stale(&self) -> CommandResult {
        if self.is_stale() { Err(PRIMARY_DOWN) } else { Ok(()) }
    }

    /// A command from the primary or the AOF must always run. During a load, a client's command
    /// skips the role checks too, so that it gets `-LOADING` instead of their errors.
    fn is_exempt_from_role_checks(&self) -> bool {
        self.cx.is_replay() || self.is_loading()
    }
}
