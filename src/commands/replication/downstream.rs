//! Taking in replicas, and keeping them fed.

use std::mem::take;
use std::time::Duration;

use log::{info, warn};

use super::Replication;
use crate::client::{ClientToken, Clients, Role};
use crate::commands::prelude::*;
use crate::os::random_id;
use crate::persistence::Contents;
use crate::replication::{Backlog, Phase, Replica};
use crate::text::number::parse_integer;
use crate::text::words;

const MAX_HOST_LEN: usize = 255;
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);

/// SYNC
pub fn sync_command(cx: &mut Context, _: &mut Args) -> CommandResult {
    if cx.client().role == Role::User {
        check_may_sync(cx)?;
        cx.queue_for_full_sync().is_legacy = true;
    }
    Ok(())
}

/// PSYNC replicationid offset [FAILOVER]
pub fn psync_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    if cx.client().role != Role::User {
        return Ok(());
    }
    let (id, offset) = (args.bytes()?, args.integer());
    if args.take_word("FAILOVER") {
        cx.accept_handover(id)?;
    }
    check_may_sync(cx)?;
    let name = cx.replica_name(cx.caller);
    let offset = offset.inspect_err(|_| {
        warn!("Replica {name} asks for synchronization but with a wrong offset")
    })?;
    cx.feed_replicas();
    let missed = match cx.replication.stream.missed_by(id, offset) {
        Ok(missed) => missed,
        Err(refusal) => {
            if id.starts_with(b"?") {
                info!("Full resync requested by replica {name}");
            } else {
                info!("Partial resynchronization not accepted from {name}: {refusal}");
                cx.stats.refused_partial_syncs += 1;
            }
            cx.queue_for_full_sync();
            return Ok(());
        }
    };
    cx.stats.partial_syncs += 1;
    let answer = match cx.enrol(Phase::Online).options.supports_psync2 {
        true => format!("+CONTINUE {}\r\n", cx.replication.stream.current.id),
        false => "+CONTINUE\r\n".into(),
    };
    cx.clients.send(cx.caller, &answer.into_bytes().into());
    missed.iter().for_each(|slice| cx.clients.send(cx.caller, slice));
    let len: usize = missed.iter().map(|slice| slice.range.len()).sum();
    info!(
        "Partial resynchronization request from {name} accepted. Sending {len} bytes of backlog starting from offset {offset}."
    );
    Ok(())
}

fn check_may_sync(cx: &mut Context) -> CommandResult {
    if cx.replication.failover.is_some() {
        return Err(Error::coded("NOMASTERLINK Can't SYNC while failing over"));
    }
    if cx.primary_link().is_some_and(|link| !link.is_up()) {
        return Err(Error::coded("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    if cx.reply.len() + cx.client().output.len() > 0 {
        return Err(Error::new("SYNC and PSYNC are invalid with pending output"));
    }
    let introduction = cx.replication.introductions.get(&cx.caller);
    if introduction.is_some_and(|said| said.contents != Contents::Everything && !said.supports_eof)
    {
        return Err(Error::new("Filtered replica requires EOF capability"));
    }
    info!("Replica {} asks for synchronization", cx.replica_name(cx.caller));
    Ok(())
}

/// REPLCONF option value [option value ...]
pub fn replconf_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    if !args.len().is_multiple_of(2) {
        return Err(Error::Syntax);
    }
    while let Some(option) = args.keyword() {
        match option.as_str() {
            "ACK" => {
                let offset = args.next();
                cx.take_acknowledgement(
                    offset,
                    args.take_word("FACK").then(|| args.next()).flatten(),
                );
                return Ok(());
            }
            "GETACK" => {
                cx.replication.upstream.iter_mut().for_each(|upstream| upstream.link.acknowledge());
                return Ok(());
            }
            _ => {}
        }
        let said = cx.replication.introductions.entry(cx.caller).or_default();
        match option.as_str() {
            "LISTENING-PORT" => said.port = args.integer()?,
            "IP-ADDRESS" => said.host = Some(announced_host(args.bytes()?)?),
            "CAPA" => {
                let capability = args.bytes()?;
                said.supports_eof |= capability.eq_ignore_ascii_case(b"eof");
                said.supports_psync2 |= capability.eq_ignore_ascii_case(b"psync2");
            }
            "RDB-ONLY" => said.wants_snapshot_only = args.integer_between(0..=1)? == 1,
            "RDB-FILTER-ONLY" => said.contents = filtered_contents(args.bytes()?)?,
            _ => return Err(Error::quoting("Unrecognized REPLCONF option: ", option.as_sent, "")),
        }
    }
    cx.reply.ok();
    Ok(())
}

/// It goes into `INFO`, among fields that sentinels act on.
fn announced_host(host: &[u8]) -> CommandResult<String> {
    let subject = "REPLCONF ip-address provided by replica instance";
    if host.len() > MAX_HOST_LEN {
        return Err(Error::new(format!("{subject} is too long: {} bytes", host.len())));
    }
    if !words::is_plain_name(host) {
        return Err(Error::new(format!("{subject} is no address or host name")));
    }
    Ok(String::from_utf8_lossy(host).into())
}

fn filtered_contents(filter: &[u8]) -> CommandResult<Contents> {
    let parts = words::split(filter).map_err(|_| Error::new("Missing rdb-filter-only values"))?;
    match parts.iter().find(|part| !part.eq_ignore_ascii_case(b"functions")) {
        Some(part) => Err(Error::quoting("Unsupported rdb-filter-only option: ", part, "")),
        None if parts.is_empty() => Ok(Contents::Nothing),
        None => Ok(Contents::Libraries),
    }
}

impl Replication {
    /// Adds to the stream. Each replica gets a reference to the backlog's copy.
    #[inline]
    pub(super) fn append(&mut self, bytes: &[u8], clients: &mut Clients) {
        self.stream.append(bytes, |slice| {
            for replica in &mut self.replicas {
                match replica.phase {
                    Phase::Online => clients.send(replica.token, slice),
                    Phase::Queued => {}
                    _ if replica.options.wants_snapshot_only => {}
                    _ => replica.pending_stream.push_shared(slice),
                }
            }
        });
    }
}

impl Context {
    /// Makes the caller a replica.
    pub(super) fn enrol(&mut self, phase: Phase) -> &mut Replica {
        let introduction = self.replication.introductions.remove(&self.caller).unwrap_or_default();
        self.forget_client(self.caller);
        self.client().role = Role::Replica;
        if self.config.repl_disable_tcp_nodelay {
            self.client().connection.allow_delay();
        }
        let replicas = &mut self.replication.replicas;
        replicas.push(Replica::new(self.caller, introduction, phase, self.clock.now()));
        replicas.last_mut().expect("it was just added")
    }

    pub(in crate::commands) fn replica_host(&self, replica: &Replica) -> String {
        let connection = &self.clients[replica.token].connection;
        let seen = || connection.peer_ip().map_or("/unixsocket".into(), |ip| ip.to_string());
        replica.options.host.clone().unwrap_or_else(seen)
    }

    /// For the log: the address at which it says that it listens.
    pub(in crate::commands) fn replica_name(&self, token: ClientToken) -> String {
        let said = self.replication.replica(token).map(|replica| &replica.options);
        let said =
            said.or(self.replication.introductions.get(&token)).filter(|said| said.port != 0);
        let connection = &self.clients[token].connection;
        match (said, connection.peer_ip()) {
            (Some(said), Some(ip)) => {
                format!("{}:{}", said.host.clone().unwrap_or(ip.to_string()), said.port)
            }
            _ => connection.peer_name(),
        }
    }

    fn take_acknowledgement(&mut self, offset: Option<&[u8]>, synced: Option<&[u8]>) {
        let number =
            |text: Option<&[u8]>| text.and_then(parse_integer).map_or(0, |n| n.max(0) as u64);
        let replicas = &mut self.replication.replicas;
        let Some(replica) = replicas.iter_mut().find(|one| one.token == self.caller) else {
            return;
        };
        replica.acked_offset = replica.acked_offset.max(number(offset));
        replica.synced_offset = replica.synced_offset.max(number(synced));
        replica.must_acknowledge_first = false;
        self.replication.waits.have_news = true;
    }

    /// Even a blank line shows that a replica is alive.
    pub fn note_replica_input(&mut self, token: ClientToken) {
        let replicas = self.replication.replicas.iter_mut();
        replicas.filter(|one| one.token == token).for_each(|one| one.last_heard = self.clock.now());
    }

    /// A reply would land in the middle of the stream.
    #[cold]
    pub(in crate::commands) fn drop_talking_replica(&mut self) {
        let command = self.client().last_command.unwrap_or("<unknown>");
        let client = self.describe_client(self.caller);
        warn!("Replica generated a reply to command '{command}', disconnecting it: {client}");
        self.drop_replica(self.caller);
    }

    pub(super) fn drop_replica(&mut self, token: ClientToken) {
        self.replica_left(token);
        self.close_soon(token);
    }

    pub(super) fn drop_replicas(&mut self) {
        self.drop_replicas_if(|_, _| true);
    }

    pub(super) fn drop_replicas_if(&mut self, is_dropped: impl Fn(&Self, &Replica) -> bool) {
        let dropped = self.replication.replicas.iter().filter(|replica| is_dropped(self, replica));
        for token in dropped.map(|replica| replica.token).collect::<Vec<_>>() {
            self.drop_replica(token);
        }
    }

    pub(super) fn replica_left(&mut self, token: ClientToken) {
        if self.replication.replica(token).is_some() {
            info!("Connection with replica {} lost.", self.replica_name(token));
            self.replication.replicas.retain(|replica| replica.token != token);
        }
    }

    /// Moves the effects that have ended into the stream.
    #[inline]
    pub fn feed_replicas(&mut self) {
        let effects = &mut self.keyspace.propagation;
        let unreplicated = take(&mut effects.unreplicated_units);
        if !self.replication.is_replica() {
            self.replication.stream.current.offset += unreplicated;
        }
        if !effects.replicas.completed().is_empty() {
            self.replication.append(effects.replicas.completed(), &mut self.clients);
            effects.replicas.drop_completed();
        }
    }

    /// Puts a command into the stream that is no write. A replica's stream is its primary's alone.
    pub(in crate::commands) fn tell_replicas(&mut self, command: &[&[u8]]) {
        self.keyspace.propagation.replicas.record(None, command);
    }

    pub(in crate::commands) fn ask_for_acknowledgements(&mut self) {
        if !self.replication.replicas.is_empty() {
            self.tell_replicas(&[b"REPLCONF", b"GETACK", b"*"]);
            self.keyspace.propagation.replicas.end_unit();
        }
    }

    /// The last step of a turn before its writes. The append-only file has the turn's effects.
    #[inline]
    pub fn finish_replication_turn(&mut self) {
        self.serve_waits();
        self.feed_replicas();
        self.report_to_primary();
        let Some(backlog) = &mut self.replication.stream.backlog else { return };
        backlog.trim(self.config.repl_backlog_size);
        for index in 0..self.replication.replicas.len() {
            if !self.replication.replicas[index].pending_stream.is_empty() {
                self.enforce_output_limit(self.replication.replicas[index].token);
            }
        }
    }

    pub(super) fn tick_downstream(&mut self) {
        let (now, replication) = (self.clock.now(), &mut self.replication);
        if replication.replicas.is_empty() {
            replication.last_ping = now;
            return self.expire_backlog();
        }
        replication.last_with_replicas = now;
        let period = Duration::from_secs(self.config.repl_ping_replica_period);
        // A replica that is to take over must be able to catch up.
        if now - replication.last_ping >= period && !self.is_handing_over() {
            self.replication.last_ping = now;
            self.tell_replicas(&[b"PING"]);
            self.keyspace.propagation.replicas.end_unit();
        }
        if now - self.replication.last_heartbeat >= HEARTBEAT_INTERVAL {
            self.replication.last_heartbeat = now;
            self.drop_silent_replicas();
            self.keep_waiting_replicas_alive();
        }
    }

    fn drop_silent_replicas(&mut self) {
        let (now, timeout) =
            (self.clock.now(), Duration::from_secs(self.config.repl_timeout.into()));
        self.drop_replicas_if(|cx, replica| {
            let client = &cx.clients[replica.token];
            let (is_silent, stage) = match replica.is_online() {
                true => (!replica.is_legacy && replica.lag(now) > timeout, "streaming"),
                false => (client.has_unsent() && now - client.last_interaction > timeout, "full"),
            };
            if is_silent {
                warn!(
                    "Disconnecting timedout replica ({stage} sync): {}",
                    cx.replica_name(replica.token)
                );
            }
            is_silent
        });
    }

    /// A replica keeps its backlog, since it may be promoted at any time.
    fn expire_backlog(&mut self) {
        let (ttl_s, replication) = (self.config.repl_backlog_ttl, &self.replication);
        let idle_s = (self.clock.now() - replication.last_with_replicas).as_secs();
        if (1..idle_s).contains(&ttl_s)
            && replication.stream.backlog.is_some()
            && !replication.is_replica()
        {
            self.feed_replicas();
            self.keyspace.propagation.replicas.restart(false);
            self.replication.stream.drop_backlog(random_id());
            info!("Replication backlog freed after {ttl_s} seconds without connected replicas.");
        }
    }

    /// The memory of the stream beyond `repl-backlog-size`, which slow replicas keep alive.
    pub(in crate::commands) fn replica_buffer_memory(&self) -> usize {
        let excess =
            self.replication.stream.memory_usage().saturating_sub(self.config.repl_backlog_size);
        excess + Backlog::overhead_of(excess, self.replication.replicas.len())
    }
}
