//! The Lua 5.1 interpreter, behind an interface in which errors are values.
//!
//! Lua raises an error with `longjmp`, which must not cross a Rust frame that owns anything. So a
//! [`Native`] returns its error, to be raised once it has ended; it runs Lua code only through
//! [`Lua::call`], which catches errors; and no allocation is refused while it runs.

mod arguments;
#[allow(unsafe_code)]
mod callbacks;
#[allow(unsafe_code)]
mod calls;
#[allow(unsafe_code)]
mod machine;
#[allow(unsafe_code)]
mod memory;
#[allow(unsafe_code)]
mod stack;
#[allow(unsafe_code)]
mod tables;
#[cfg(test)]
mod tests;

pub use arguments::to_integer;
pub use calls::MAX_SOURCE_LEN;
pub use machine::{Machine, Reference, Register, Runtime};
pub use stack::{Index, Lua, Value};

/// A function for scripts. It returns how many results it has left on the stack.
pub type Native = fn(&mut Lua) -> Outcome<usize>;

/// What runs before one of Lua's own functions, to refuse or replace its arguments.
pub type Guard = fn(&mut Lua) -> Outcome;

pub type Outcome<T = ()> = Result<T, Raise>;

/// An error on its way to the script.
#[derive(Debug)]
pub enum Raise {
    /// A message, which gets the script's position as a prefix.
    Message(Vec<u8>),
    /// What is wrong with an argument.
    Argument(Index, String),
    /// The value on top of the stack.
    Top,
    /// The script may not go on. [`Runtime::stop_reason`] says why.
    Stop,
}

impl Raise {
    #[cold]
    pub fn message(text: impl Into<Vec<u8>>) -> Self {
        Self::Message(text.into())
    }

    #[cold]
    pub fn argument(index: Index, problem: impl Into<String>) -> Self {
        Self::Argument(index, problem.into())
    }
}
