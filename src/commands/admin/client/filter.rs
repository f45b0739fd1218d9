//! `CLIENT LIST` and `CLIENT KILL`, and the filters that they share.

use hashbrown::{HashMap, HashSet};

use crate::acl::UserId;
use crate::client::{ClientId, ClientToken, ClientType, Lifecycle};
use crate::commands::admin::prelude::*;
use crate::text::number::parse_integer;

/// Every letter that the `flags` field has in Redis or Valkey.
const FLAG_LETTERS: &[u8] = b"OSMPxbtRBdcuAUreTIiEN";
/// The letter that stands for `CLIENT CAPA redirect`.
const REDIRECT_LETTER: u8 = b'r';

/// One property that a client can have.
enum Test<'a> {
    Id(HashSet<ClientId>),
    Type(ClientType),
    User(UserId),
    Peer(&'a [u8]),
    Local(&'a [u8]),
    Ip(&'a [u8]),
    Name(&'a [u8]),
    LibraryName(&'a [u8]),
    LibraryVersion(&'a [u8]),
    Database(usize),
    /// Has all of these flag letters, which are distinct.
    Flags(Vec<u8>),
    FollowsRedirects,
    MinAgeSeconds(u64),
    MinIdleSeconds(u64),
}

impl<'a> Test<'a> {
    /// Parses the value of the filter called `name`, which has no `NOT-` in front.
    fn parse(engine: &Engine, name: &str, args: &mut Args<'a>) -> CommandResult<Self> {
        Ok(match name {
            "ID" => Self::Id(client_ids(args)?),
            "TYPE" => Self::Type(client_type(args)?),
            "USER" => {
                let name = args.bytes()?;
                let unknown = || Error::quoting("No such user '", name, "'");
                Self::User(engine.users.find(name).ok_or_else(unknown)?)
            }
            "ADDR" => Self::Peer(args.bytes()?),
            "LADDR" => Self::Local(args.bytes()?),
            "IP" => Self::Ip(args.bytes()?),
            "NAME" => Self::Name(args.bytes()?),
            "LIB-NAME" => Self::LibraryName(args.bytes()?),
            "LIB-VER" => Self::LibraryVersion(args.bytes()?),
            "DB" => {
                let last = engine.cx.config.databases as i64 - 1;
                let error = format!("DB number should be between 0 and {last}");
                Self::Database(args.integer_in(0..=last, &error)? as usize)
            }
            "FLAGS" => Self::Flags(letters(args, "flags", FLAG_LETTERS)?),
            "CAPA" => letters(args, "capa", &[REDIRECT_LETTER]).map(|_| Self::FollowsRedirects)?,
            "MAXAGE" => Self::MinAgeSeconds(seconds(args, "maxage")?),
            "IDLE" => Self::MinIdleSeconds(seconds(args, "idle")?),
            _ => return Err(Error::Syntax),
        })
    }

    fn holds(&self, engine: &Engine, token: ClientToken) -> bool {
        let client = &engine.clients[token];
        let seconds_since = |time| engine.cx.clock.now().duration_since(time).as_secs();
        match *self {
            Self::Id(ref ids) => ids.contains(&client.id),
            Self::Type(wanted) => wanted == engine.client_type(token),
            Self::User(user) => user == client.user,
            Self::Peer(name) => name == client.connection.peer_name().as_bytes(),
            Self::Local(name) => name == client.connection.local_name().as_bytes(),
            Self::Ip(ip) => {
                let address = client.connection.peer_name();
                let host = address.rsplit_once(':').map_or("", |(host, _port)| host);
                ip == host.trim_matches(['[', ']']).as_bytes()
            }
            Self::Name(name) => name == client.labels.name.as_bytes(),
            Self::LibraryName(name) => name == client.labels.library_name.as_bytes(),
            Self::LibraryVersion(version) => version == client.labels.library_version.as_bytes(),
            Self::Database(number) => number == client.db,
            Self::Flags(ref letters) => {
                let flags = engine.client_flags(token);
                letters.iter().all(|letter| flags.as_bytes().contains(letter))
            }
            Self::FollowsRedirects => client.follows_redirects,
            Self::MinAgeSeconds(seconds) => seconds_since(client.created) >= seconds,
            Self::MinIdleSeconds(seconds) => seconds_since(client.last_interaction) >= seconds,
        }
    }
}

/// Takes one client id, and every argument after it that is an integer.
fn client_ids(args: &mut Args) -> CommandResult<HashSet<ClientId>> {
    let mut ids = HashSet::new();
    while ids.is_empty() || args.rest().get(0).and_then(parse_integer).is_some() {
        ids.insert(args.integer_in(1..=i64::MAX, "client-id should be greater than 0")? as ClientId);
    }
    Ok(ids)
}

fn client_type(args: &mut Args) -> CommandResult<ClientType> {
    let name = args.keyword().ok_or(Error::Syntax)?;
    match name.as_str() {
        "NORMAL" => Ok(ClientType::Normal),
        "PUBSUB" => Ok(ClientType::PubSub),
        "REPLICA" | "SLAVE" => Ok(ClientType::Replica),
        "MASTER" | "PRIMARY" => Ok(ClientType::Primary),
        _ => Err(Error::quoting("Unknown client type '", name.as_sent, "'")),
    }
}

/// Takes a word that is made of `known` letters, and returns the distinct letters in it.
fn letters(args: &mut Args, filter: &str, known: &[u8]) -> CommandResult<Vec<u8>> {
    let word = args.bytes()?;
    if word.is_empty() || !word.iter().all(|letter| known.contains(letter)) {
        let before = format!("Unknown {filter} found in the provided filter: ");
        return Err(Error::quoting(&before, word, ""));
    }
    Ok(known.iter().copied().filter(|letter| word.contains(letter)).collect())
}

fn seconds(args: &mut Args, filter: &str) -> CommandResult<u64> {
    match parse_integer(args.bytes()?) {
        Some(seconds @ 1..) => Ok(seconds as u64),
        Some(_) => Err(Error::new(format!("{filter} should be greater than 0"))),
        None => Err(Error::new(format!("{filter} is not an integer or out of range"))),
    }
}

#[derive(Default)]
struct Filter<'a> {
    /// Each test, and whether a client must pass it (false for a `NOT-` filter), by the filter's
    /// name. A repeated filter replaces the earlier one.
    tests: HashMap<String, (Test<'a>, bool)>,
    skips_caller: bool,
}

impl<'a> Filter<'a> {
    fn parse(engine: &Engine, args: &mut Args<'a>, skips_caller: bool) -> CommandResult<Self> {
        let mut filter = Self { skips_caller, ..Self::default() };
        while let Some(option) = args.keyword() {
            let (name, must_hold) = match option.as_str() {
                "SKIPME" => {
                    filter.skips_caller = args.choice(&[("YES", true), ("NO", false)])?;
                    continue;
                }
                "NOT-MAXAGE" | "NOT-IDLE" => return Err(Error::Syntax),
                name => name.strip_prefix("NOT-").map_or((name, true), |name| (name, false)),
            };
            let test = Test::parse(engine, name, args)?;
            filter.tests.insert(option.as_str().into(), (test, must_hold));
        }
        Ok(filter)
    }

    fn clients(&self, engine: &Engine) -> Vec<ClientToken> {
        let passes = |&token: &ClientToken| {
            !(self.skips_caller && token == engine.cx.caller)
                && self
                    .tests
                    .values()
                    .all(|(test, must_hold)| test.holds(engine, token) == *must_hold)
        };
        engine.clients.tokens().filter(passes).collect()
    }
}

/// CLIENT LIST [filter value ...]
pub fn client_list_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let tokens = match listed_ids(args)? {
        Some(ids) => ids.into_iter().filter_map(|id| engine.clients.find(id)).collect(),
        None => Filter::parse(engine, args, false)?.clients(engine),
    };
    // A request may repeat an id many times, and describing a client can be expensive, so each
    // client's line is built only once.
    let (mut described, mut lines) = (HashMap::new(), String::new());
    for token in tokens {
        lines.push_str(
            described.entry(token).or_insert_with(|| engine.describe_client(token) + "\n"),
        );
    }
    engine.cx.reply.verbatim(lines);
    Ok(())
}

/// The ids of `CLIENT LIST ID client-id ...`, or `None` if the request has other filters. As in
/// Redis, that form lists the clients in the order given, and takes any integer for an id.
fn listed_ids(args: &Args) -> CommandResult<Option<Vec<ClientId>>> {
    let mut words = args.clone();
    if words.len() < 2 || !words.take_word("ID") {
        return Ok(None);
    }
    let rest = words.rest();
    let ids: Vec<_> = rest.iter().map_while(parse_integer).map(|id| id as ClientId).collect();
    match rest.len() - ids.len() {
        0 => Ok(Some(ids)),
        2.. if !ids.is_empty() => Ok(None),
        _ => Err(Error::new("Invalid client ID")),
    }
}

/// CLIENT KILL <ip:port | filter value [filter value ...]>
pub fn client_kill_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let by_address_alone = args.len() == 1;
    let victims = if by_address_alone {
        let test = Test::Peer(args.bytes()?);
        engine.clients.tokens().filter(|&token| test.holds(engine, token)).collect()
    } else {
        Filter::parse(engine, args, true)?.clients(engine)
    };
    for &token in &victims {
        if token == engine.cx.caller {
            engine.client().lifecycle = Lifecycle::CloseAfterReply;
        } else {
            engine.close_client(token);
        }
    }
    match (by_address_alone, victims.len()) {
        (true, 0) => return Err(Error::new("No such client")),
        (true, _) => engine.cx.reply.ok(),
        (false, count) => engine.cx.reply.count(count),
    }
    Ok(())
}
