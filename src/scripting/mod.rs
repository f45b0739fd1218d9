//! Lua scripts and function libraries. `docs/scripting.md` describes the sandbox.
//!
//! | Module | Job |
//! |---|---|
//! | `cache`, `libraries` | The scripts of `EVAL`, and the libraries of `FUNCTION LOAD` |
//! | `interpreter` | Compiles and runs code |
//! | `library`, `views` | What scripts can call, and what keeps them from changing it |
//! | `replies` | Replies as Lua values, and the reverse |
//! | `lua` | The interpreter, and all the unsafe code |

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
    /// The size of the Lua heaps.
    pub fn interpreter_memory(&self) -> usize {
        self.cache.interpreter_memory() + self.libraries.interpreter_memory()
    }
}

/// The text of an error, without its code.
pub type Problem = Vec<u8>;

/// The server, as a running script sees it.
pub trait Host {
    /// Runs a command, and gives its reply in `protocol`.
    fn call(&mut self, request: Request, protocol: Protocol) -> &[u8];

    /// Whether the caller may run the command, if there is such a command.
    fn permits(&mut self, request: Request) -> Option<bool>;

    /// Sets where the effects of the commands that follow go.
    fn propagate_to(&mut self, targets: PropagateTo);

    /// Is called many times a millisecond. An error stops the script, and is its reply.
    fn check_in(&mut self) -> Result<(), &'static str>;

    fn memory_limit(&self) -> usize;
}

/// The bounds on compiling a script or loading a library.
#[derive(Clone, Copy)]
pub struct Budget {
    pub memory: usize,
    pub deadline: Option<Instant>,
}

/// Code that is being loaded has no caller.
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

/// A problem that quotes a user's text.
fn quoting(before: &str, text: &[u8], after: &str) -> Problem {
    [before.as_bytes(), text, after.as_bytes()].concat()
}
