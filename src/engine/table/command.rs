//! One row of the command table, and the builder that the files in `commands` write rows with.

use bitflags::bitflags;

use super::keys::{FoundKeys, KeySpec};
use crate::engine::{Args, CommandResult, Context, Engine, Error};
use crate::resp::Request;

/// The handler of a command that needs only the keyspace.
pub type DataHandler = fn(&mut Context, &mut Args) -> CommandResult;
/// The handler of a command that needs clients, Pub/Sub or another feature. This has nothing to do
/// with [`Flag::ADMIN`].
pub type AdminHandler = fn(&mut Engine, &mut Args) -> CommandResult;

#[derive(Clone, Copy)]
pub enum Handler {
    Data(DataHandler),
    Admin(AdminHandler),
}

impl Handler {
    #[inline(always)]
    pub fn run(self, engine: &mut Engine, args: &mut Args) -> CommandResult {
        match self {
            Self::Data(handler) => handler(&mut engine.cx, args),
            Self::Admin(handler) => handler(engine, args),
        }
    }
}

/// Identifies the commands that the engine handles specially before or after their handler runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Special {
    No,
    Asking,
    /// Any subcommand of `CLIENT`.
    Client,
    Eval,
    EvalSha,
    Exec,
    Fcall,
    Migrate,
    Ping,
    /// The handler routes by the key of the channel's history. A key specification is only a hint for
    /// cluster clients.
    RoutedByHistory,
    /// Like `RoutedByHistory` if the message is stored.
    Spublish,
}

/// The commands of one file.
pub struct Family {
    /// The group that `COMMAND DOCS` names.
    pub group: &'static str,
    pub commands: &'static [Command],
}

bitflags! {
    /// The flags up to `ALLOW_BUSY` are Redis's, with the names and in the order of `COMMAND INFO`.
    #[derive(Clone, Copy)]
    pub struct Flag: u32 {
        const WRITE = 1 << 0;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        const MOVABLEKEYS = 1 << 17;
        const ALLOW_BUSY = 1 << 18;
        /// A RESP2 client may call the command while it has subscriptions.
        const WHILE_SUBSCRIBED = 1 << 19;
        /// The command's replies are push frames, which `CLIENT REPLY` does not silence.
        const PUSHES_REPLY = 1 << 20;
        /// The command runs at once after `MULTI`, instead of being queued.
        const NOT_QUEUED = 1 << 21;
        /// The command is refused unless `enable-debug-command` allows it.
        const PROTECTED = 1 << 22;
        /// The command is not a write, but may be propagated, like `PUBLISH` and `EVAL`.
        const MAY_REPLICATE = 1 << 23;
        /// The command ends a transaction, so it is allowed inside one even at `maxmemory`.
        const ENDS_TRANSACTION = 1 << 24;
        /// The command is neither a write nor `MAY_REPLICATE`, but an AOF may hold it.
        const IN_AOF = 1 << 25;
        /// If the command fails in an AOF, loading fails. The cause can only be a missing database
        /// or an unknown payload format, and going on would lose data.
        const MUST_REPLAY = 1 << 26;
    }

    /// The ACL categories, in Redis's order.
    #[derive(Clone, Copy)]
    pub struct Category: u32 {
        const KEYSPACE = 1 << 0;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const ARRAY = 1 << 8;
        const BITMAP = 1 << 9;
        const HYPERLOGLOG = 1 << 10;
        const GEO = 1 << 11;
        const STREAM = 1 << 12;
        const PUBSUB = 1 << 13;
        const ADMIN = 1 << 14;
        const FAST = 1 << 15;
        const SLOW = 1 << 16;
        const BLOCKING = 1 << 17;
        const DANGEROUS = 1 << 18;
        const CONNECTION = 1 << 19;
        const TRANSACTION = 1 << 20;
        const SCRIPTING = 1 << 21;
    }
}

impl Flag {
    /// For a command that needs no data, and so may run while the data is loading or stale.
    pub const ANY_TIME: Self = Self::LOADING.union(Self::STALE);
    const REPORTED: Self = Self::from_bits_retain(2 * Self::ALLOW_BUSY.bits() - 1);
}

/// Which of a command's arguments are channels, for the ACL check.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ChannelSpec {
    None,
    First,
    /// The first argument after the subcommand, as in `PUBSUB SUBSCRIBERS channel`.
    Second,
    /// Like `Second`, but the argument may be the pattern of a shared history.
    History,
    All,
    /// All arguments, which are patterns.
    Patterns,
}

#[derive(Clone, Copy)]
pub struct Command {
    /// In lower case. A subcommand's is `client|list`.
    pub name: &'static str,
    /// The number of arguments, names included. `-n` means at least `n`.
    pub arity: i32,
    pub handler: Handler,
    pub special: Special,
    flags: Flag,
    categories: Category,
    pub keys: &'static [KeySpec],
    /// Finds the keys of a command whose key specifications are not enough for that.
    find_keys: Option<fn(Request) -> FoundKeys>,
    pub channels: ChannelSpec,
    /// Whether the argument at an index must be kept from the slow log and monitors.
    is_secret: fn(Request, usize) -> bool,
    /// Hints for cluster clients and proxies, separated by blanks.
    pub tips: &'static str,
    /// The release of Redis that introduced the command.
    pub since: &'static str,
    /// The command's arguments, in the notation of [`syntax`](super::syntax).
    pub syntax: &'static str,
    pub summary: &'static str,
    pub(super) subcommands: &'static [Command],
}

impl Command {
    pub const fn new(name: &'static str, arity: i32, handler: DataHandler) -> Self {
        Self::with_handler(name, arity, Handler::Data(handler))
    }

    /// A command whose handler gets the whole [`Engine`].
    pub const fn admin(name: &'static str, arity: i32, handler: AdminHandler) -> Self {
        Self::with_handler(name, arity, Handler::Admin(handler))
    }

    const fn with_handler(name: &'static str, arity: i32, handler: Handler) -> Self {
        Self {
            name,
            arity,
            handler,
            special: Special::No,
            flags: Flag::empty(),
            categories: Category::empty(),
            keys: &[],
            find_keys: None,
            channels: ChannelSpec::None,
            is_secret: |_, _| false,
            tips: "",
            since: "",
            syntax: "",
            summary: "",
            subcommands: &[],
        }
    }

    pub const fn read(name: &'static str, arity: i32, handler: DataHandler) -> Self {
        Self::new(name, arity, handler).flags(&[Flag::READONLY])
    }

    pub const fn write(name: &'static str, arity: i32, handler: DataHandler) -> Self {
        Self::new(name, arity, handler).flags(&[Flag::WRITE])
    }

    /// Marks a command that takes constant or logarithmic time.
    pub const fn fast(self) -> Self {
        self.flags(&[Flag::FAST])
    }

    /// Marks a command that may use more memory, and so is refused at `maxmemory`.
    pub const fn grows(self) -> Self {
        self.flags(&[Flag::DENYOOM])
    }

    /// A command that does nothing without a subcommand.
    pub const fn container(name: &'static str, subcommands: &'static [Self]) -> Self {
        Self::new(name, -2, |_, _| Err(Error::Arity)).subcommands(subcommands)
    }

    pub const fn subcommands(self, subcommands: &'static [Self]) -> Self {
        Self { subcommands, ..self }
    }

    pub const fn flags(mut self, mut flags: &[Flag]) -> Self {
        while let [flag, rest @ ..] = flags {
            (self.flags, flags) = (self.flags.union(*flag), rest);
        }
        self
    }

    /// Adds a category that the flags do not imply.
    pub const fn category(self, category: Category) -> Self {
        Self { categories: self.categories.union(category), ..self }
    }

    pub const fn keys(self, keys: &'static [KeySpec]) -> Self {
        Self { keys, ..self }
    }

    pub const fn find_keys(self, find: fn(Request) -> FoundKeys) -> Self {
        Self { find_keys: Some(find), ..self }
    }

    pub const fn channels(self, channels: ChannelSpec) -> Self {
        Self { channels, ..self }
    }

    pub const fn secrets(self, is_secret: fn(Request, usize) -> bool) -> Self {
        Self { is_secret, ..self }
    }

    pub const fn special(self, special: Special) -> Self {
        Self { special, ..self }
    }

    pub const fn tips(self, tips: &'static str) -> Self {
        Self { tips, ..self }
    }

    pub const fn docs(
        self,
        since: &'static str,
        syntax: &'static str,
        summary: &'static str,
    ) -> Self {
        Self { since, syntax, summary, ..self }
    }

    #[inline]
    pub fn has(&self, flag: Flag) -> bool {
        self.flags.intersects(flag)
    }

    #[inline]
    pub fn looks_up_members(&self) -> bool {
        self.categories().intersects(Category::SET | Category::HASH | Category::SORTEDSET)
    }

    pub fn accepts_count(&self, count: usize) -> bool {
        let needed = self.arity.unsigned_abs() as usize;
        count == needed || (count > needed && self.arity < 0)
    }

    /// The keys of a request whose arity has been checked. `None` if the request is malformed.
    pub fn keys_in(&self, request: Request) -> Option<FoundKeys> {
        if let Some(find) = self.find_keys {
            return Some(find(request));
        }
        let mut found = FoundKeys::new();
        let is_well_formed =
            self.keys.iter().all(|spec| spec.find_in(request, &mut found).is_some());
        (is_well_formed || self.has(Flag::NO_MANDATORY_KEYS)).then_some(found)
    }

    pub fn without_secrets<'a>(
        &self,
        request: Request<'a>,
    ) -> impl ExactSizeIterator<Item = &'a [u8]> {
        let hide = move |(index, argument)| {
            if (self.is_secret)(request, index) { &b"(redacted)"[..] } else { argument }
        };
        request.iter().enumerate().map(hide)
    }

    /// The flags that `COMMAND INFO` gives.
    pub fn reported_flags(&self) -> Flag {
        let mut flags = self.flags & Flag::REPORTED;
        flags.set(Flag::MOVABLEKEYS, KeySpec::legacy_range(self.keys).movable);
        flags
    }

    pub fn categories(&self) -> Category {
        let implied = [
            (Flag::WRITE, Category::WRITE),
            (Flag::READONLY, Category::READ),
            (Flag::ADMIN, Category::ADMIN | Category::DANGEROUS),
            (Flag::PUBSUB, Category::PUBSUB),
            (Flag::BLOCKING, Category::BLOCKING),
        ];
        let implied = implied.into_iter().filter(|pair| self.has(pair.0)).map(|pair| pair.1);
        let mut implied: Category = implied.collect();
        // `EVAL_RO` and its kin are not in `@read`: the commands that a script calls are checked
        // instead.
        if self.categories.contains(Category::SCRIPTING) {
            implied.remove(Category::READ);
        }
        let speed = if self.has(Flag::FAST) { Category::FAST } else { Category::SLOW };
        self.categories | implied | speed
    }
}

#[cfg(test)]
mod tests {
    use bitflags::Flags;

    use super::*;

    #[test]
    fn no_two_flags_share_a_bit() {
        assert_eq!(Flag::all().bits().count_ones() as usize, Flag::FLAGS.len());
    }
}
