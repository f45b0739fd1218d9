//! Compiles and runs code in a sandboxed interpreter.

use std::rc::Rc;

use super::library::{self, register::Registration};
use super::lua::{Lua, Machine, Outcome, Raise, Reference, Register, Value};
use super::{Budget, Flags, Host, Problem, flags, quoting, replies, views};
use crate::resp::{Protocol, Reply, Request};

/// A full garbage collection runs right after a script if Lua's memory exceeds
/// `2 * live + MAX_LEFTOVER_GARBAGE`, where `live` is the bytes that survived the last collection.
const MAX_LEFTOVER_GARBAGE: usize = 8 << 20;

const IN_USE: &str = "A script is already running";

pub struct Interpreter(Rc<Machine>);

/// A compiled `EVAL` script, or one function of a function library.
pub struct Script {
    /// The SHA-1 of an `EVAL` script, or the name under which a function was registered.
    pub name: String,
    /// `None` for an `EVAL` script that has no `#!` line.
    pub flags: Option<Flags>,
    pub description: Option<Vec<u8>>,
    pub is_function: bool,
    code: Reference,
    machine: Rc<Machine>,
}

/// An error that a script raised, or returned as an error reply.
#[derive(Debug)]
pub struct Failure {
    /// The error message, starting with its error code, such as `ERR`.
    pub text: Vec<u8>,
    /// Whether the error came from a command that the script called, and so is already counted in
    /// the error statistics.
    pub is_counted: bool,
}

impl Failure {
    fn new(text: impl Into<Vec<u8>>) -> Self {
        Self { text: text.into(), is_counted: false }
    }

    fn of(lua: &mut Lua, error: Raise) -> Self {
        let general = |text: &[u8]| Self::new(quoting("ERR ", text, ""));
        match error {
            Raise::Stop => Self::new(lua.runtime().stop_reason().unwrap_or_default()),
            Raise::Message(text) => general(&text),
            Raise::Argument(_, text) => general(text.as_bytes()),
            Raise::Top => match lua.value(-1) {
                Value::Table => {
                    replies::read_error(lua).unwrap_or_else(|| general(b"unknown error"))
                }
                Value::Boolean(value) => general(value.to_string().as_bytes()),
                _ => general(lua.text(-1).unwrap_or(lua.type_name(-1).as_bytes())),
            },
        }
    }

    fn without_code(&self) -> &[u8] {
        self.text.strip_prefix(b"ERR ").unwrap_or(&self.text)
    }
}

impl Interpreter {
    pub fn for_scripts() -> Self {
        Self::new(library::Dialect::Scripts)
    }

    pub fn for_libraries() -> Self {
        Self::new(library::Dialect::Functions)
    }

    fn new(dialect: library::Dialect) -> Self {
        Self(Rc::new(Machine::new(|lua| {
            library::install(lua, dialect);
            lua.push_function(note_error_position, 0);
            lua.set_register(Register::ErrorHandler);
        })))
    }

    pub fn used_memory(&self) -> usize {
        self.0.used_memory()
    }

    pub fn compile_script(
        &self,
        name: String,
        source: &[u8],
        mut budget: Budget,
    ) -> Result<Script, Problem> {
        let (flags, code) = flags::parse_script(source)?;
        let compile = |lua: &mut Lua| match lua.compile(code, c"@user_script") {
            Ok(()) => Ok(lua.reference(-1)),
            Err(error) => Err(quoting(
                "Error compiling script (new function): ",
                Failure::of(lua, error).without_code(),
                "",
            )),
        };
        let code = self.0.enter(&mut budget, compile).ok_or(IN_USE)??;
        Ok(Script {
            name,
            flags,
            description: None,
            is_function: false,
            code,
            machine: Rc::clone(&self.0),
        })
    }

    /// Runs a function library's top-level code, and returns the functions that the code registers.
    pub fn load_library(&self, code: &[u8], mut budget: Budget) -> Result<Vec<Script>, Problem> {
        let load = |lua: &mut Lua| {
            lua.compile(code, c"@user_function").map_err(|error| {
                quoting("Error compiling function: ", Failure::of(lua, error).without_code(), "")
            })?;
            lua.runtime().session.registrations.replace(Some(Default::default()));
            lua.runtime().session.registered_len.set(0);
            views::switch_globals(lua, Register::LibraryGlobals);
            let result = lua.call(0, Some(0)).map_err(|error| {
                quoting("Error registering functions: ", &Failure::of(lua, error).text, "")
            });
            views::switch_globals(lua, Register::Globals);
            let registrations = lua.runtime().session.registrations.take();
            result.map(|()| registrations.unwrap_or_default())
        };
        let script = |(name, Registration { code, flags, description })| Script {
            name,
            flags: Some(flags),
            description,
            is_function: true,
            code,
            machine: Rc::clone(&self.0),
        };
        Ok(self.0.enter(&mut budget, load).ok_or(IN_USE)??.into_iter().map(script).collect())
    }
}

impl Script {
    /// Runs the script and appends its result to `reply`. After a failure, `reply` may end with a
    /// partial result, which the caller must discard.
    pub fn run(
        &self,
        host: &mut dyn Host,
        keys: Request,
        arguments: Request,
        reply: &mut Reply,
    ) -> Result<(), Failure> {
        let run = |lua: &mut Lua| {
            let result = self.call(lua, keys, arguments).and_then(|()| answer(lua, reply));
            let memory = &lua.runtime().memory;
            if memory.used.get() > 2 * memory.live.get() + MAX_LEFTOVER_GARBAGE
                || memory.is_exceeded()
            {
                self.clean_up(lua);
            }
            result
        };
        self.machine.enter(host, run).unwrap_or_else(|| Err(Failure::new(format!("ERR {IN_USE}"))))
    }

    /// Calls the script with its keys and arguments, and leaves its result on top of the Lua stack.
    fn call(&self, lua: &mut Lua, keys: Request, arguments: Request) -> Result<(), Failure> {
        lua.runtime().session.protocol.set(Protocol::Resp2);
        lua.push_register(Register::ErrorHandler);
        if self.is_function {
            lua.push_reference(&self.code);
            push_strings(lua, keys);
            push_strings(lua, arguments);
        } else {
            lua.push_register(Register::Globals);
            for (name, strings) in [("KEYS", keys), ("ARGV", arguments)] {
                push_strings(lua, strings);
                lua.set_field(2, name);
            }
            lua.push_reference(&self.code);
        }
        let count = if self.is_function { 2 } else { 0 };
        lua.check_memory().and_then(|()| lua.call_with_handler(count, Some(1), Some(1))).map_err(
            |error| {
                let mut failure = Failure::of(lua, error);
                if let Some(position) = lua.runtime().session.error_position.take() {
                    failure.text.extend(format!(" script: {}, on {position}.", self.name).bytes());
                }
                failure
            },
        )
    }

    #[cold]
    fn clean_up(&self, lua: &mut Lua) {
        lua.truncate(0);
        lua.push_register(Register::Globals);
        lua.set_values(&[("KEYS", Value::Nil), ("ARGV", Value::Nil)]);
        lua.collect_garbage();
    }
}

fn answer(lua: &mut Lua, reply: &mut Reply) -> Result<(), Failure> {
    if lua.is_table(-1)
        && let Some(failure) = replies::read_error(lua)
    {
        return Err(failure);
    }
    replies::write_reply(lua, reply).map_err(|error| Failure::of(lua, error))
}

fn push_strings(lua: &mut Lua, strings: Request) {
    lua.push_table(strings.len(), 0);
    for (position, string) in (1..).zip(strings.iter()) {
        lua.push_string(string);
        lua.set_item(-2, position);
    }
}

fn note_error_position(lua: &mut Lua) -> Outcome<usize> {
    lua.runtime().session.error_position.set(lua.error_position());
    Ok(1)
}
