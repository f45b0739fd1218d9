//! What a data command works with.

use std::time::{Duration, Instant};

use super::{Args, CommandResult, Error};
use crate::client::{ClientToken, Ticket};
use crate::clock::Clock;
use crate::config::Config;
use crate::keyspace::{Event, Freeing, Keyspace, Kind, PropagateTo, Wait};
use crate::resp::{Reply, RequestList};
use crate::text::float::parse_double;

/// All that a data command can see of the server.
pub struct Context {
    pub keyspace: Keyspace,
    /// The caller's replies, until the engine moves them to the caller's output buffer.
    pub reply: Reply,
    /// The client whose command is running.
    pub caller: ClientToken,
    pub execution: Execution,
    pub config: Config,
    pub clock: Clock,
}

/// The running command's origin, and its handler's instructions about propagation and blocking.
#[derive(Default)]
pub struct Execution {
    pub(super) source: CommandSource,
    pub nesting: Nesting,
    /// Set if the command was blocked and is being retried. The ticket holds the client's deadline
    /// and its place among the blocked clients, in case the command blocks again.
    pub(super) retry: Option<Ticket>,
    pub(super) as_sent: AsSent,
    /// Where the command must not be propagated (the AOF, the replicas or both), as set by a
    /// script's `redis.set_repl`.
    pub(super) muted: PropagateTo,
    /// Set by a data command that wants its client blocked.
    pub(super) block: Option<Box<BlockRequest>>,
}

/// Where a command comes from.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum CommandSource {
    #[default]
    Client,
    /// The replication stream.
    Primary,
    Aof,
}

/// Whether the running command was called by `EXEC` or by a script.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Nesting {
    #[default]
    None,
    Transaction,
    /// A script called the command. Holds the Unix time at which the script started.
    Script(Duration),
}

/// Whether the running command is propagated as the client sent it.
#[derive(Clone, Copy, Default)]
pub enum AsSent {
    #[default]
    IfChanged,
    Always,
    /// The handler has propagated other commands in its place, or nothing.
    Never,
}

pub struct BlockRequest {
    /// The request to run when one of the keys changes.
    pub request: RequestList,
    pub deadline: Option<Instant>,
}

impl Execution {
    /// Whether the command is run by `EXEC`, by a script or by the replay of the AOF, so that no
    /// other client's command may run before the next one.
    #[inline]
    pub fn is_nested(&self) -> bool {
        self.nesting != Nesting::None || self.source == CommandSource::Aof
    }

    /// Whether the command was blocked, and is being run again.
    #[inline]
    pub fn is_retry(&self) -> bool {
        self.retry.is_some()
    }

    #[inline]
    pub fn is_from_primary(&self) -> bool {
        self.source == CommandSource::Primary
    }

    /// If a script called the command, the Unix time at which the script started.
    pub fn script_time(&self) -> Option<Duration> {
        if let Nesting::Script(started) = self.nesting { Some(started) } else { None }
    }
}

impl Context {
    pub(super) fn new(config: Config) -> Self {
        Self {
            keyspace: Keyspace::new(&config),
            reply: Reply::default(),
            caller: ClientToken::default(),
            execution: Execution::default(),
            config,
            clock: Clock::default(),
        }
    }

    /// Whether the command comes from the primary or the AOF. It has succeeded once already, so
    /// this server's own limits must not make it fail.
    pub fn is_replay(&self) -> bool {
        self.execution.source != CommandSource::Client
    }

    pub fn max_string_len(&self) -> usize {
        let replayed = if self.is_replay() { u32::MAX as usize } else { 0 };
        self.config.proto_max_bulk_len.max(replayed)
    }

    /// Fails with `error` in cluster mode.
    pub fn refuse_in_cluster(&self, error: &str) -> CommandResult {
        if self.config.cluster_enabled { Err(Error::new(error)) } else { Ok(()) }
    }

    /// Reads the next argument as the number of a database.
    pub fn database_number(&self, args: &mut Args) -> CommandResult<usize> {
        self.check_database_number(args.integer_between(i32::MIN.into()..=i32::MAX.into())?)
    }

    pub fn check_database_number(&self, number: i64) -> CommandResult<usize> {
        let number = usize::try_from(number).ok().filter(|&number| number < self.config.databases);
        number.ok_or_else(|| Error::new("DB index is out of range"))
    }

    /// Propagates `command` in place of the running command, for instance `SREM` for `SPOP`. By
    /// default, a command that has changed any data is propagated as the client sent it.
    #[inline]
    pub fn propagate(&mut self, command: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: Clone>) {
        self.propagate_to(PropagateTo::all(), command);
        self.propagate_nothing();
    }

    /// Propagates `command` to `targets`, in addition to the running command.
    #[inline]
    pub fn propagate_to(
        &mut self,
        targets: PropagateTo,
        command: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: Clone>,
    ) {
        self.keyspace.propagate(targets - self.execution.muted, command);
    }

    /// Propagates the running command as the client sent it, even if it has changed no data.
    pub fn propagate_as_sent(&mut self) {
        self.execution.as_sent = AsSent::Always;
    }

    /// Keeps the running command from being propagated as it was sent.
    #[inline]
    pub fn propagate_nothing(&mut self) {
        self.execution.as_sent = AsSent::Never;
    }

    /// Deletes the key if it exists, raises `del`, and propagates a `DEL` or `UNLINK` in place of
    /// the request.
    pub fn delete_and_propagate(&mut self, key: &[u8], freeing: Freeing) {
        if self.keyspace.delete(key, freeing) {
            self.keyspace.key_changed(key, Event::DEL, 1);
            self.propagate([freeing.command(), key]);
        }
    }

    /// False inside a transaction or a script and for a replayed command, where a blocking command
    /// must reply at once.
    pub fn may_block(&self) -> bool {
        self.execution.nesting == Nesting::None && !self.is_replay()
    }

    /// Blocks the caller on `keys`. The handler must write no reply. When one of the keys changes,
    /// `request` runs from the start, and either replies or blocks again.
    pub fn block_on_keys<'a>(
        &mut self,
        keys: impl Iterator<Item = &'a [u8]>,
        wait: Wait,
        deadline: Option<Instant>,
        request: impl IntoIterator<Item: AsRef<[u8]>>,
    ) {
        self.keyspace.blocked.add(self.caller, self.keyspace.db().number, keys, wait);
        let mut block = BlockRequest { request: RequestList::default(), deadline };
        block.request.push(request);
        self.execution.block = Some(Box::new(block));
    }

    /// Ends a blocking pop that found nothing: blocks, or replies with a null array if it may not.
    pub fn block_to_pop<'a>(
        &mut self,
        keys: impl Iterator<Item = &'a [u8]>,
        kind: Kind,
        deadline: Option<Instant>,
        args: &Args,
    ) {
        if self.may_block() {
            let wait = Wait { kind, on_any_change: false };
            self.block_on_keys(keys, wait, deadline, args.request().iter());
        } else {
            self.reply.null_array();
        }
    }

    /// Parses a timeout in seconds, which may have a fraction. Zero means no deadline.
    pub fn deadline_in_seconds(&self, timeout: &[u8]) -> CommandResult<Option<Instant>> {
        let seconds = parse_double(timeout)
            .ok_or_else(|| Error::new("timeout is not a float or out of range"))?;
        // The cast saturates, so a huge timeout fails the range check.
        self.deadline_after((seconds * 1000.0).ceil() as i64)
    }

    /// Reads the next argument as a timeout in whole milliseconds. Zero means no deadline.
    pub fn deadline_in_milliseconds(&self, args: &mut Args) -> CommandResult<Option<Instant>> {
        let error = "timeout is not an integer or out of range";
        self.deadline_after(args.integer_in(i64::MIN..=i64::MAX, error)?)
    }

    fn deadline_after(&self, timeout_ms: i64) -> CommandResult<Option<Instant>> {
        match timeout_ms {
            ..0 => Err(Error::new("timeout is negative")),
            0 => Ok(None),
            _ if timeout_ms > i64::MAX - self.keyspace.now_ms() => {
                Err(Error::new("timeout is out of range"))
            }
            _ => Ok(self.clock.now().checked_add(Duration::from_millis(timeout_ms as u64))),
        }
    }
}
