//! The command table: what each command is, and how to find it by name.

mod command;
mod help;
mod keys;
pub mod syntax;

use std::ops::Deref;

pub use command::{
    AdminHandler, Category, ChannelSpec, Command, DataHandler, Family, Flag, Handler, Special,
};
use hashbrown::HashMap;
pub use help::{help, reply_with_help};
pub use keys::{Begin, Find, FoundKeys, KeyFlag, KeySpec};

use crate::acl::{Catalog, CommandInfo, is_other_command};
use crate::resp::Request;

/// Edits a command or subcommand before it is added to a table, or returns `None` to leave it out.
/// Sentinel mode builds its smaller table this way.
type Adapt = fn(Command) -> Option<Command>;

/// A command or subcommand, in its place in the table.
pub struct Row {
    /// The row's index in the command statistics and in ACL permission sets.
    pub id: usize,
    pub group: &'static str,
    pub subcommands: Vec<Row>,
    is_subcommand: bool,
    command: Command,
}

impl Deref for Row {
    type Target = Command;

    fn deref(&self) -> &Command {
        &self.command
    }
}

impl Row {
    fn new(command: Command, group: &'static str, adapt: Adapt, next_id: &mut usize) -> Self {
        let subcommands = command.subcommands.iter().copied().filter_map(adapt);
        let subcommands = subcommands.map(|sub| Self::new(sub, group, adapt, next_id)).collect();
        *next_id += 1;
        Self {
            id: *next_id - 1,
            group,
            subcommands,
            is_subcommand: command.name.contains('|'),
            command,
        }
    }

    /// How many of a request's arguments name this command.
    pub fn name_len(&self) -> usize {
        1 + usize::from(self.is_subcommand)
    }

    /// The name without its container: `list` for `client|list`.
    pub fn own_name(&self) -> &'static str {
        self.name.rsplit('|').next().unwrap_or_default()
    }

    /// The top-level command's name: `client` for `client|list`.
    pub fn command_name(&self) -> &'static str {
        self.name.split('|').next().unwrap_or_default()
    }

    /// This row, or its subcommand if `request` calls one.
    #[inline]
    fn resolve(&self, request: Request) -> Option<&Self> {
        match request.get(1) {
            Some(subcommand) if !self.subcommands.is_empty() => self.subcommand(subcommand),
            _ => Some(self),
        }
    }

    fn subcommand(&self, name: &[u8]) -> Option<&Self> {
        self.subcommands.iter().find(|row| row.own_name().as_bytes().eq_ignore_ascii_case(name))
    }
}

pub struct CommandTable {
    /// The commands by the lower-case names that clients call them by, after any `rename-command`.
    by_name: HashMap<Box<[u8]>, &'static Row>,
    /// The commands that `rename-command` has moved or removed, by their original names.
    renamed: HashMap<Box<[u8]>, &'static Row>,
    longest_name: usize,
    /// The last name that was found, as it was sent, and its row. Pipelines tend to repeat a
    /// command.
    recent: (Vec<u8>, Option<&'static Row>),
}

impl CommandTable {
    pub fn new(families: &[Family]) -> Self {
        Self::adapted(families, Some)
    }

    pub fn adapted<'a>(families: impl IntoIterator<Item = &'a Family>, adapt: Adapt) -> Self {
        let mut table = Self {
            by_name: HashMap::new(),
            renamed: HashMap::new(),
            longest_name: 0,
            recent: (Vec::new(), None),
        };
        let mut next_id = 0;
        for family in families {
            for command in family.commands.iter().copied().filter_map(adapt) {
                let row = Box::leak(Box::new(Row::new(command, family.group, adapt, &mut next_id)));
                table.add(command.name.as_bytes(), row).expect("no two commands share a name");
            }
        }
        table
    }

    fn add(&mut self, name: &[u8], row: &'static Row) -> Result<(), &'static str> {
        self.longest_name = self.longest_name.max(name.len());
        let added = self.by_name.try_insert(name.to_ascii_lowercase().into(), row);
        added.map(drop).map_err(|_| "Target command name already exists")
    }

    /// `rename-command`. An empty `to` removes the command. Renaming a command that only Redis or
    /// Valkey has does nothing.
    pub fn rename(&mut self, from: &[u8], to: &[u8]) -> Result<(), &'static str> {
        let name = from.to_ascii_lowercase();
        let Some(row) = self.by_name.remove(&name[..]) else {
            let is_not_built = is_other_command(&name) && !self.renamed.contains_key(&name[..]);
            return if is_not_built { Ok(()) } else { Err("No such command in rename-command") };
        };
        self.renamed.insert(row.name.as_bytes().into(), row);
        if to.is_empty() { Ok(()) } else { self.add(to, row) }
    }

    /// The commands in order of name, without their subcommands.
    pub fn rows(&self) -> Vec<&'static Row> {
        let mut rows: Vec<_> = self.by_name.values().copied().collect();
        rows.sort_unstable_by_key(|row| row.name);
        rows
    }

    /// The commands, each followed by its subcommands.
    pub fn all_rows(&self) -> impl Iterator<Item = &'static Row> + use<> {
        self.rows().into_iter().flat_map(|row| std::iter::once(row).chain(&row.subcommands))
    }

    pub fn find(&self, name: &[u8]) -> Option<&'static Row> {
        if name.len() > self.longest_name {
            return None;
        }
        let name: smallvec::SmallVec<[u8; 32]> = name.iter().map(u8::to_ascii_lowercase).collect();
        self.by_name.get(&name[..]).copied()
    }

    /// Finds `client` or `client|list`.
    pub fn find_by_full_name(&self, name: &[u8]) -> Option<&'static Row> {
        match memchr::memchr(b'|', name) {
            Some(bar) => self.find(&name[..bar])?.subcommand(&name[bar + 1..]),
            None => self.find(name),
        }
    }

    /// The commands and categories that ACL rules can name. Call it before any `rename-command`.
    pub fn acl_catalog(&self) -> Catalog {
        let mut rows: Vec<_> = self.all_rows().collect();
        rows.sort_unstable_by_key(|row| row.id);
        let info =
            |row: &Row| CommandInfo { name: row.name.into(), categories: row.categories().bits() };
        let categories = Category::all().iter_names().map(|(name, _)| name.to_lowercase());
        Catalog::new(categories.collect(), rows.into_iter().map(info).collect())
    }

    pub fn has_renames(&self) -> bool {
        !self.renamed.is_empty()
    }

    /// Looks up the command of a request from the AOF or the primary. After `rename-command`, both
    /// names are accepted, because Herald propagates the original name and Redis the new name.
    pub fn lookup_stored(&mut self, request: Request) -> Option<&'static Row> {
        if self.has_renames()
            && let Some(row) = self.renamed.get(&request.get(0)?.to_ascii_lowercase()[..])
        {
            return row.resolve(request);
        }
        self.lookup(request)
    }

    /// Looks up a request from the AOF, which must be of a command that an AOF can hold.
    pub fn lookup_in_aof(&mut self, request: Request) -> Result<&'static Row, String> {
        let row = self.lookup_stored(request);
        row.filter(|row| row.has(Flag::WRITE | Flag::MAY_REPLICATE | Flag::IN_AOF)).ok_or_else(
            || {
                let name = request.get(0).unwrap_or_default();
                let name = name[..name.len().min(64)].escape_ascii();
                format!("Unknown command '{name}' reading the append only file")
            },
        )
    }

    /// The command or subcommand that `request` calls. Unlike [`lookup`](Self::lookup), this
    /// neither reads nor updates the cache of the most recent command, so it needs no `&mut self`.
    pub fn resolve(&self, request: Request) -> Option<&'static Row> {
        self.find(request.get(0)?)?.resolve(request)
    }

    /// The command or subcommand that `request` calls.
    #[inline(always)]
    pub fn lookup(&mut self, request: Request) -> Option<&'static Row> {
        let name = request.get(0)?;
        if self.recent.0 != name {
            self.make_recent(name)?;
        }
        self.recent.1?.resolve(request)
    }

    #[inline(never)]
    fn make_recent(&mut self, name: &[u8]) -> Option<()> {
        self.recent.1 = Some(self.find(name)?);
        name.clone_into(&mut self.recent.0);
        Some(())
    }
}
