//! The function libraries added by `FUNCTION LOAD` and `FUNCTION RESTORE`.

use std::collections::BTreeMap;
use std::rc::Rc;

use hashbrown::HashMap;

use super::interpreter::{Interpreter, Script};
use super::{Budget, Problem, flags};

pub struct Library {
    pub name: String,
    pub source: Box<[u8]>,
    pub functions: Vec<Rc<Script>>,
}

/// What happens to the existing libraries when new libraries are loaded.
#[derive(Clone, Copy, PartialEq)]
pub enum Policy {
    Append,
    /// An existing library is replaced by a new library with the same name.
    Replace,
    Flush,
}

pub struct Libraries {
    interpreter: Interpreter,
    by_name: BTreeMap<String, Library>,
    /// Maps each function's lower-case name to the function and the name of its library.
    functions: HashMap<Vec<u8>, (Rc<Script>, String)>,
}

impl Default for Libraries {
    fn default() -> Self {
        Self {
            interpreter: Interpreter::for_libraries(),
            by_name: BTreeMap::new(),
            functions: HashMap::new(),
        }
    }
}

impl Libraries {
    /// Iterates over the libraries in order of name.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Library> {
        self.by_name.values()
    }

    pub fn sources(&self) -> impl Iterator<Item = &[u8]> {
        self.iter().map(|library| &*library.source)
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub fn interpreter_memory(&self) -> usize {
        self.interpreter.used_memory()
    }

    /// The bytes that the libraries use outside the Lua interpreter.
    pub fn overhead(&self) -> usize {
        let sources: usize = self.sources().map(|source| size_of::<Library>() + source.len()).sum();
        sources + self.functions.allocation_size() + self.function_count() * size_of::<Script>()
    }

    /// Looks a function up by name, ignoring case.
    pub fn function(&self, name: &[u8]) -> Option<Rc<Script>> {
        let found =
            self.functions.get(name).or_else(|| self.functions.get(&name.to_ascii_lowercase()));
        found.map(|(script, _)| Rc::clone(script))
    }

    /// Loads one library and returns its name.
    pub fn load(
        &mut self,
        source: &[u8],
        policy: Policy,
        budget: Budget,
    ) -> Result<String, Problem> {
        let (name, _) = flags::parse_library(source)?;
        if policy == Policy::Append && self.by_name.contains_key(&name) {
            return Err(format!("Library '{name}' already exists").into());
        }
        self.load_all([source], policy, budget)?;
        Ok(name)
    }

    /// Loads all the libraries. If any of them fails to load, the existing libraries stay
    /// unchanged.
    pub fn load_all<'a>(
        &mut self,
        sources: impl IntoIterator<Item = &'a [u8]>,
        policy: Policy,
        budget: Budget,
    ) -> Result<(), Problem> {
        let mut added = BTreeMap::new();
        for source in sources {
            let library = self.compile(source, budget)?;
            if let Some(twin) = added.insert(library.name.clone(), library) {
                return Err(format!("Library '{}' already exists", twin.name).into());
            }
        }
        self.check_names(&added, policy)?;
        if policy == Policy::Flush {
            self.by_name.clear();
            self.functions.clear();
        }
        added.keys().for_each(|name| _ = self.delete(name));
        for (name, library) in added {
            for function in &library.functions {
                self.functions.insert(key_of(function), (Rc::clone(function), name.clone()));
            }
            self.by_name.insert(name, library);
        }
        Ok(())
    }

    /// Deletes a library and its functions. Returns whether the library existed.
    pub fn delete(&mut self, name: &str) -> bool {
        let Some(library) = self.by_name.remove(name) else { return false };
        library.functions.iter().for_each(|function| _ = self.functions.remove(&key_of(function)));
        true
    }

    fn compile(&self, source: &[u8], budget: Budget) -> Result<Library, Problem> {
        let (name, code) = flags::parse_library(source)?;
        let functions = self.interpreter.load_library(code, budget)?;
        if functions.is_empty() {
            return Err("No functions registered".into());
        }
        Ok(Library {
            name,
            source: source.into(),
            functions: functions.into_iter().map(Rc::new).collect(),
        })
    }

    fn check_names(
        &self,
        added: &BTreeMap<String, Library>,
        policy: Policy,
    ) -> Result<(), Problem> {
        if policy == Policy::Append
            && let Some(name) = added.keys().find(|&name| self.by_name.contains_key(name))
        {
            return Err(format!("Library {name} already exists").into());
        }
        let stays = |library: &String| policy != Policy::Flush && !added.contains_key(library);
        let mut seen = hashbrown::HashSet::new();
        for function in added.values().flat_map(|library| &library.functions) {
            let key = key_of(function);
            if self.functions.get(&key).is_some_and(|(_, library)| stays(library))
                || !seen.insert(key)
            {
                return Err(format!("Function {} already exists", function.name).into());
            }
        }
        Ok(())
    }
}

fn key_of(function: &Script) -> Vec<u8> {
    function.name.to_ascii_lowercase().into()
}
