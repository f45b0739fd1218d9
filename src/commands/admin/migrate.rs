//! `MIGRATE`, which sends keys to another server with `RESTORE`, and then deletes the keys that the
//! target has acknowledged.
//!
//! The event loop blocks until the target replies, so that no key can change while it is in
//! transit.

use std::io::{self, ErrorKind};
use std::time::Duration;

use super::prelude::*;
use crate::commands::data::dump::payload_of;
use crate::engine::table::{Begin, Find, FoundKeys};
use crate::net::{Address, Target};
use crate::resp::{Request, write_bulk, write_header};

const KEY_INDEX: usize = 3;
const FIRST_OPTION_INDEX: usize = 6;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);

const KEYS: &[KeySpec] = &[
    KeySpec::one(KEY_INDEX, KeyFlag::TAKES_FROM),
    KeySpec {
        flags: KeyFlag::TAKES_FROM.union(KeyFlag::INCOMPLETE),
        begin: Begin::Keyword { word: "KEYS", from: -2 },
        find: Find::Range { last: -1, step: 1 },
    },
];

pub const FAMILY: Family = Family {
    group: "generic",
    commands: &[Command::admin("migrate", -6, migrate_command)
        .flags(&[Flag::WRITE])
        .special(Special::Migrate)
        .category(Category::KEYSPACE.union(Category::DANGEROUS))
        .keys(KEYS)
        .find_keys(find_keys)
        .secrets(is_credential)
        .tips(VARIES)
        .docs(
            "2.6.0",
            "host port:integer key destination-db:integer timeout:integer [COPY] [REPLACE] \
             [AUTH password|AUTH2 username password] [KEYS key...]",
            "Moves or copies keys to another server.",
        )],
};

fn find_keys(request: Request) -> FoundKeys {
    let mut args = Args::new(request, FIRST_OPTION_INDEX);
    let indexes = match Options::parse(&mut args) {
        Ok(Options { has_key_list: true, .. }) => request.len() - args.len()..request.len(),
        Ok(_) => KEY_INDEX..KEY_INDEX + 1,
        Err(_) => 0..0,
    };
    indexes.map(|index| (index, KeyFlag::TAKES_FROM)).collect()
}

fn is_credential(request: Request, index: usize) -> bool {
    let follows = |distance: usize, word: &[u8]| {
        index >= FIRST_OPTION_INDEX + distance
            && request.get(index - distance).is_some_and(|sent| sent.eq_ignore_ascii_case(word))
    };
    follows(1, b"AUTH") || follows(1, b"AUTH2") || follows(2, b"AUTH2")
}

#[derive(Default)]
struct Options<'a> {
    copies: bool,
    replaces: bool,
    credentials: Option<Request<'a>>,
    /// Whether the `KEYS` option was given. If so, all remaining arguments are keys.
    has_key_list: bool,
}

impl<'a> Options<'a> {
    fn parse(args: &mut Args<'a>) -> CommandResult<Self> {
        let mut options = Self::default();
        while !options.has_key_list
            && let Some(keyword) = args.keyword()
        {
            match keyword.as_str() {
                "COPY" => options.copies = true,
                "REPLACE" => options.replaces = true,
                "AUTH" => options.credentials = Some(args.several(1)?),
                "AUTH2" => options.credentials = Some(args.several(2)?),
                "KEYS" if args.request().get(KEY_INDEX) == Some(b"") => options.has_key_list = true,
                "KEYS" => {
                    return Err(Error::new(
                        "When using MIGRATE KEYS option, the key argument must be set to the empty \
                         string",
                    ));
                }
                _ => return Err(Error::Syntax),
            }
        }
        Ok(options)
    }
}

/// MIGRATE host port <key | ""> destination-db timeout [COPY] [REPLACE]
/// [AUTH password | AUTH2 username password] [KEYS key [key ...]]
fn migrate_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let (host, port, one_key) = (args.bytes()?, args.integer(), args.several(1)?);
    let (db, timeout_ms) = (args.integer(), args.integer());
    let options = Options::parse(args)?;
    let timeout = match timeout_ms? {
        ..=0 => DEFAULT_TIMEOUT,
        timeout_ms => Duration::from_millis(timeout_ms as u64),
    };
    let mut transfer = Transfer::new(db?, timeout, options.credentials);
    for key in if options.has_key_list { args.rest() } else { one_key }.iter() {
        transfer.add(engine, key, options.replaces)?;
    }
    if transfer.keys.is_empty() {
        engine.cx.reply.status("NOKEY");
        return Ok(());
    }

    let port = port.ok().and_then(|port| port.try_into().ok()).ok_or(CANNOT_CONNECT)?;
    let address = Address { host: String::from_utf8_lossy(host).into(), port };
    let result = transfer.run(engine, address.clone());
    if !options.copies {
        send_history_ids(engine, &address, &transfer);
        delete(engine, transfer.acknowledged);
    }
    result.map(|()| engine.cx.reply.ok())
}

/// In a cluster, lets the target go on with the ids of the Pub/Sub histories that it has been sent. If
/// that fails, as it does with Redis, their subscribers get a gap notice.
fn send_history_ids(engine: &mut Engine, address: &Address, transfer: &Transfer) {
    if engine.cluster.is_some()
        && let Some(note) =
            engine.with_histories(|histories| histories.export_ids(&transfer.acknowledged))
        && let Some(mut target) = engine.migrate_targets.take(address)
    {
        let mut command = Vec::new();
        encode(&mut command, "PUBSUB", [b"RESTORE-IDS", note.as_bytes()].into_iter());
        if target.send(&command, transfer.timeout).and_then(|()| target.read_line()).is_ok() {
            engine.migrate_targets.keep(target, engine.cx.clock.now());
        }
    }
}

fn delete(engine: &mut Engine, mut keys: Vec<&[u8]>) {
    keys.retain(|key| engine.cx.keyspace.delete(key, engine.cx.keyspace.lazy_free.on_overwrite));
    keys.iter().for_each(|key| engine.cx.keyspace.key_changed(key, Event::DEL, 1));
    if !keys.is_empty() {
        engine.cx.propagate([&b"DEL"[..]].into_iter().chain(keys));
    }
}

const CANNOT_CONNECT: Error = Error::coded("IOERR error or timeout connecting to the client");

/// An I/O failure after which the connection to the target cannot be reused.
enum ConnectionError {
    Writing(io::Error),
    Reading(io::Error),
}

impl ConnectionError {
    fn is_timeout(&self) -> bool {
        let (Self::Writing(error) | Self::Reading(error)) = self;
        matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut)
    }

    fn into_error(self) -> Error {
        Error::coded(match self {
            Self::Writing(_) => "IOERR error or timeout writing to target instance",
            Self::Reading(_) => "IOERR error or timeout reading to target instance",
        })
    }
}

struct Transfer<'a> {
    db: i64,
    timeout: Duration,
    credentials: Option<Request<'a>>,
    /// The requested keys that exist on this server.
    keys: Vec<&'a [u8]>,
    /// One encoded `RESTORE` command for each of `keys`, in the same order.
    commands: Vec<u8>,
    acknowledged: Vec<&'a [u8]>,
    /// The first error reply from the target, which `MIGRATE` passes on to its caller.
    refusal: Option<Error>,
}

impl<'a> Transfer<'a> {
    fn new(db: i64, timeout: Duration, credentials: Option<Request<'a>>) -> Self {
        let (keys, commands, acknowledged, refusal) = Default::default();
        Self { db, timeout, credentials, keys, commands, acknowledged, refusal }
    }

    fn add(&mut self, engine: &mut Engine, key: &'a [u8], replaces: bool) -> CommandResult {
        let now_ms = engine.cx.keyspace.now_ms();
        let Some(entry) = engine.cx.keyspace.read_entry(key) else { return Ok(()) };
        let ttl_ms = entry.deadline_ms().map_or(0, |deadline_ms| (deadline_ms - now_ms).max(1));
        let arguments =
            [key, &Decimal::new(ttl_ms), &payload_of(entry, &engine.cx.config)?, b"REPLACE"];
        let count = arguments.len() - usize::from(!replaces);
        let name = if engine.cluster.is_some() { "RESTORE-ASKING" } else { "RESTORE" };
        encode(&mut self.commands, name, arguments.into_iter().take(count));
        self.keys.push(key);
        Ok(())
    }

    fn run(&mut self, engine: &mut Engine, address: Address) -> CommandResult {
        let mut cached = engine.migrate_targets.take(&address);
        loop {
            let is_cached = cached.is_some();
            let tls = engine.cx.config.tls_cluster.then(|| engine.links.tls()).transpose();
            let tls = tls.map_err(|error| Error::new(error.to_string()))?;
            let connect = || Target::connect(address.clone(), self.timeout, tls).ok();
            let mut target = cached.take().or_else(connect).ok_or(CANNOT_CONNECT)?;
            let outcome = self.exchange(&mut target);
            let has_answered = self.refusal.is_some() || !self.acknowledged.is_empty();
            match outcome {
                // The target may have closed the cached connection while it was idle, so retry on a
                // new connection.
                Err(error) if is_cached && !has_answered && !error.is_timeout() => {}
                Err(error) => return Err(self.refusal.take().unwrap_or(error.into_error())),
                Ok(()) => {
                    engine.migrate_targets.keep(target, engine.cx.clock.now());
                    return self.refusal.take().map_or(Ok(()), Err);
                }
            }
        }
    }

    /// Sends `AUTH` and `SELECT` if needed, and then the `RESTORE` commands. No key is sent until
    /// the target has accepted `SELECT`, because the key could otherwise land in the wrong
    /// database.
    fn exchange(&mut self, target: &mut Target) -> Result<(), ConnectionError> {
        if let Some(credentials) = self.credentials
            && !self.ask(target, "AUTH", credentials.iter())?
        {
            return Ok(());
        }
        if target.db != Some(self.db) {
            if !self.ask(target, "SELECT", [&*Decimal::new(self.db)].into_iter())? {
                return Ok(());
            }
            target.db = Some(self.db);
        }
        target.send(&self.commands, self.timeout).map_err(ConnectionError::Writing)?;
        for index in 0..self.keys.len() {
            if self.is_accepted(target)? {
                self.acknowledged.push(self.keys[index]);
            }
        }
        Ok(())
    }

    fn ask<'b>(
        &mut self,
        target: &mut Target,
        name: &str,
        arguments: impl ExactSizeIterator<Item = &'b [u8]>,
    ) -> Result<bool, ConnectionError> {
        let mut command = Vec::new();
        encode(&mut command, name, arguments);
        target.send(&command, self.timeout).map_err(ConnectionError::Writing)?;
        self.is_accepted(target)
    }

    /// Reads one reply from the target, and returns whether it is `+OK`. The first error reply is
    /// saved in `refusal`.
    fn is_accepted(&mut self, target: &mut Target) -> Result<bool, ConnectionError> {
        match &target.read_line().map_err(ConnectionError::Reading)?[..] {
            b"+OK" => Ok(true),
            [b'-', text @ ..] => {
                let quoted = || Error::quoting("Target instance replied with error: ", text, "");
                self.refusal.get_or_insert_with(quoted);
                Ok(false)
            }
            _ => Err(ConnectionError::Reading(ErrorKind::InvalidData.into())),
        }
    }
}

fn encode<'a>(
    buffer: &mut Vec<u8>,
    name: &str,
    arguments: impl ExactSizeIterator<Item = &'a [u8]>,
) {
    write_header(buffer, b'*', 1 + arguments.len());
    write_bulk(buffer, name.as_bytes());
    arguments.for_each(|argument| write_bulk(buffer, argument));
}
