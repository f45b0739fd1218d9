//! The script cache: compiled scripts by SHA-1, for `EVAL` and `EVALSHA`.

use std::rc::Rc;

use hashbrown::HashMap;

use super::interpreter::{Interpreter, Script};
use super::{Budget, Problem};

/// Limits on the number of scripts cached by `EVAL`, and on their total source length. When either
/// limit is reached, the less recently used half of those scripts is evicted.
const MAX_EVICTABLE: usize = 10_000;
const MAX_EVICTABLE_LEN: usize = 64 << 20;

/// A script's SHA-1 in lower-case hexadecimal.
type Digest = [u8; 40];

#[derive(Clone, Copy, PartialEq)]
pub enum Retention {
    Evictable,
    UntilFlushed,
}

struct Entry {
    script: Rc<Script>,
    retention: Retention,
    /// Kept for `SCRIPT SHOW`.
    source: Box<[u8]>,
    last_use: u64,
}

pub struct Cache {
    interpreter: Interpreter,
    /// The bytes of all cached scripts' texts.
    sources_len: usize,
    entries: HashMap<Digest, Entry>,
    uses: u64,
    /// The number of evictable scripts, and their total source length. Both can be too high,
    /// because a script that `SCRIPT LOAD` makes permanent stays counted until the next eviction.
    evictable: (usize, usize),
}

impl Default for Cache {
    fn default() -> Self {
        Self {
            interpreter: Interpreter::for_scripts(),
            entries: HashMap::new(),
            uses: 0,
            sources_len: 0,
            evictable: (0, 0),
        }
    }
}

impl Cache {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn interpreter_memory(&self) -> usize {
        self.interpreter.used_memory()
    }

    /// The bytes that the cache uses outside the Lua interpreter.
    pub fn overhead(&self) -> usize {
        self.entries.allocation_size()
            + self.sources_len
            + self.len() * (size_of::<Script>() + size_of::<Digest>())
    }

    /// Looks a script up by its SHA-1, in upper or lower case, and marks the script as recently
    /// used.
    #[inline]
    pub fn find(&mut self, digest: &[u8]) -> Option<Rc<Script>> {
        let mut digest = Digest::try_from(digest).ok()?;
        digest.make_ascii_lowercase();
        let entry = self.entries.get_mut(&digest)?;
        self.uses += 1;
        entry.last_use = self.uses;
        Some(Rc::clone(&entry.script))
    }

    /// The text of the cached script with this SHA-1.
    pub fn source(&self, digest: &[u8]) -> Option<&[u8]> {
        let mut digest = Digest::try_from(digest).ok()?;
        digest.make_ascii_lowercase();
        Some(&self.entries.get(&digest)?.source)
    }

    /// Returns the cached script for `source`, compiling and caching it first if necessary.
    pub fn load(
        &mut self,
        source: &[u8],
        retention: Retention,
        budget: Budget,
    ) -> Result<Rc<Script>, Problem> {
        let name = sha1_smol::Sha1::from(source).digest().to_string();
        let digest = Digest::try_from(name.as_bytes()).expect("a SHA-1 has forty digits");
        self.uses += 1;
        if let Some(entry) = self.entries.get_mut(&digest) {
            entry.last_use = self.uses;
            if retention == Retention::UntilFlushed {
                entry.retention = retention;
            }
            return Ok(Rc::clone(&entry.script));
        }
        let is_crowded = self.interpreter_memory() > budget.memory / 2;
        if self.evictable.0 >= MAX_EVICTABLE
            || self.evictable.1 > MAX_EVICTABLE_LEN
            || (is_crowded && self.evictable.0 > 0)
        {
            self.evict();
        }
        let script = Rc::new(self.interpreter.compile_script(name, source, budget)?);
        if retention == Retention::Evictable {
            self.evictable = (self.evictable.0 + 1, self.evictable.1 + source.len());
        }
        let entry = Entry {
            script: Rc::clone(&script),
            retention,
            source: source.into(),
            last_use: self.uses,
        };
        self.sources_len += source.len();
        self.entries.insert(digest, entry);
        Ok(script)
    }

    fn evict(&mut self) {
        let evictable =
            self.entries.iter().filter(|(_, entry)| entry.retention == Retention::Evictable);
        let mut by_age: Vec<_> = evictable
            .map(|(&digest, entry)| (entry.last_use, entry.source.len(), digest))
            .collect();
        by_age.sort_unstable();
        let (dropped, kept) = by_age.split_at(by_age.len().div_ceil(2));
        for (_, len, digest) in dropped {
            self.sources_len -= len;
            self.entries.remove(digest);
        }
        self.evictable = (kept.len(), kept.iter().map(|script| script.1).sum());
    }
}
