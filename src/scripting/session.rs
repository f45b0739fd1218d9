//! What the functions that a script calls keep between calls.

use std::cell::{Cell, RefCell};

use super::library::random::Generator;
use super::library::register::Registrations;
use crate::resp::{Protocol, RequestList};

#[derive(Default)]
pub struct Session {
    /// The protocol of the replies to the script's commands.
    pub protocol: Cell<Protocol>,
    /// The command being called. It is kept for its allocation.
    pub request: RefCell<RequestList>,
    pub random: Generator,
    /// Where the error that ends the script was raised.
    pub error_position: Cell<Option<String>>,
    /// The functions of the library that is being loaded, if one is.
    pub registrations: RefCell<Option<Registrations>>,
    /// The memory that those hold outside the interpreter.
    pub registered_len: Cell<usize>,
}
