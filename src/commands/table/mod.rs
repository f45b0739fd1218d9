//! The command table: what each command is, and how to find it by name.

mod command;
mod keys;
pub mod syntax;

use std::ops::Deref;

pub use command::{Category, ChannelSpec, Command, Family, Flag, Handler};
use hashbrown::HashMap;
pub use keys::{Begin, Find, FoundKeys, KeyFlag, KeySpec};

use crate::resp::Request;

/// Changes a command or subcommand on its way into a table, or leaves it out.
type Adapt = fn(Command) -> Option<Command>;

/// A command or subcommand, in its place in the table.
pub struct Row {
    /// Small and dense, for indexing statistics.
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

    /// `list`, for `client|list`.
    pub fn own_name(&self) -> &'static str {
        self.name.rsplit('|').next().unwrap_or_default()
    }

    /// The name of its command, which for a subcommand is the container.
    pub fn command_name(&self) -> &'static str {
        self.name.split('|').next().unwrap_or_default()
    }

    /// Itself, or the subcommand that `request` calls.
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
    /// The keys are in lower case. They differ from the rows' names after `rename-command`.
    by_name: HashMap<Box<[u8]>, &'static Row>,
    /// The commands that `rename-command` has moved or removed, by their own names.
    renamed: HashMap<Box<[u8]>, &'static Row>,
    longest_name: usize,
    /// The last name that was found, as it was sent. Pipelines repeat a command.
    recent: (Vec<u8>, Option<&'static Row>),
}

impl CommandTable {
    pub(super) fn new(families: &[Family]) -> Self {
        Self::adapted(families, Some)
    }

    pub(super) fn adapted<'a>(
        families: impl IntoIterator<Item = &'a Family>,
        adapt: Adapt,
    ) -> Self {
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

    /// `rename-command`. An empty `to` removes the command.
    pub fn rename(&mut self, from: &[u8], to: &[u8]) -> Result<(), &'static str> {
        let row = self.by_name.remove(&from.to_ascii_lowercase()[..]);
        let row = row.ok_or("No such command in rename-command")?;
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

    /// Finds a command whatever `rename-command` has made of it.
    pub fn find_by_own_name(&self, name: &str) -> Option<&'static Row> {
        self.renamed.get(name.as_bytes()).copied().or_else(|| self.find(name.as_bytes()))
    }

    /// Finds `client` or `client|list`.
    pub fn find_by_full_name(&self, name: &[u8]) -> Option<&'static Row> {
        match memchr::memchr(b'|', name) {
            Some(bar) => self.find(&name[..bar])?.subcommand(&name[bar + 1..]),
            None => self.find(name),
        }
    }

    pub fn has_renames(&self) -> bool {
        !self.renamed.is_empty()
    }

    /// The command that a request from a file calls. Herald stores commands under their own names,
    /// and Redis under those that they were called by.
    pub fn lookup_stored(&mut self, request: Request) -> Option<&'static Row> {
        if self.has_renames()
            && let Some(row) = self.renamed.get(&request.get(0)?.to_ascii_lowercase()[..])
        {
            return row.resolve(request);
        }
        self.lookup(request)
    }

    /// The same as [`lookup`](Self::lookup), without its cache.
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
