//! Lua scripts and function libraries. `docs/scripting.md` describes the sandbox.
//!
//! | Module | Job |
//! |---|---|
//! | `cache`, `libraries` | The scripts of `EVAL`, and the libraries of `FUNCTION LOAD` |
//! | `interpreter` | Compiles and runs code |
//! | `library`, `views` | The functions that scripts can call, and their read-only tables |
//! | `replies` | Converts RESP replies to Lua values, and back |
//! | `lua` | The bindings to the Lua interpreter, with all of this module's unsafe code |

mod cache;
mod flags;
mod interpreter;
mod libraries;
mod library;
mod lua;
mod replies;
mod session;
#[cfg(test)]
mod tests;
mod views;

use std::time::Instant;

pub use cache::{Cache, Retention};
pub use flags::{Flags, parse_script};
pub use interpreter::{Failure, Script};
pub use libraries::{Libraries, Policy};

use crate::keyspace::PropagateTo;
use crate::resp::{Protocol, Request};

/// All the Lua code that the server holds.
#[derive(Default)]
pub struct Scripting {
    pub cache: Cache,
    pub libraries: Libraries,
}

impl Scripting {
    /// The bytes used by the Lua heaps of `EVAL` scripts and function libraries together.
    pub fn interpreter_memory(&self) -> usize {
        self.cache.interpreter_memory() + self.libraries.interpreter_memory()
    }
}

/// An error message, without the leading error code such as `ERR`.
pub type Problem = Vec<u8>;

/// The services that the server provides to a running script.
pub trait Host {
    /// Runs a command for `redis.call` or `redis.pcall`, and returns its reply encoded in
    /// `protocol`.
    fn call(&mut self, request: Request, protocol: Protocol) -> &[u8];

    /// Whether ACLs let the script's caller run the command. `None` if the command is unknown.
    fn permits(&mut self, request: Request) -> Option<bool>;

    /// Sets where the script's later commands are propagated, for `redis.set_repl`.
    fn propagate_to(&mut self, targets: PropagateTo);

    /// Called many times a millisecond while a script runs, so that the server can yield to the
    /// event loop or stop the script. An error stops the script and becomes the script's reply.
    fn check_in(&mut self) -> Result<(), &'static str>;

    fn memory_limit(&self) -> usize;
}

/// The memory and time limits for compiling a script or loading a function library.
#[derive(Clone, Copy)]
pub struct Budget {
    pub memory: usize,
    pub deadline: Option<Instant>,
}

/// The host while code is being compiled or loaded. There is no calling client then, so commands
/// are refused and only the memory and time limits apply.
impl Host for Budget {
    fn call(&mut self, _: Request, _: Protocol) -> &[u8] {
        b"-ERR Commands cannot be called while a library is loaded\r\n"
    }

    fn permits(&mut self, _: Request) -> Option<bool> {
        Some(false)
    }

    fn propagate_to(&mut self, _: PropagateTo) {}

    fn check_in(&mut self) -> Result<(), &'static str> {
        match self.deadline {
            Some(deadline) if Instant::now() > deadline => Err("ERR FUNCTION LOAD timeout"),
            _ => Ok(()),
        }
    }

    fn memory_limit(&self) -> usize {
        self.memory
    }
}

/// Builds an error message with the user-supplied bytes `text` between `before` and `after`.
fn quoting(before: &str, text: &[u8], after: &str) -> Problem {
    [before.as_bytes(), text, after.as_bytes()].concat()
}
