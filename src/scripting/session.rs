//! Per-interpreter state that native functions, such as `redis.call`, keep between calls.

use std::cell::{Cell, RefCell};

use super::library::random::Generator;
use super::library::register::Registrations;
use crate::resp::{Protocol, RequestList};

#[derive(Default)]
pub struct Session {
    /// The RESP version in which `redis.call` receives replies. `redis.setresp` changes it.
    pub protocol: Cell<Protocol>,
    /// The arguments of the command that `redis.call` is running. Kept here to reuse the
    /// allocation.
    pub request: RefCell<RequestList>,
    pub random: Generator,
    /// The `source:line` at which the script's uncaught error was raised.
    pub error_position: Cell<Option<String>>,
    /// The functions registered so far by the library being loaded. `None` outside a library load.
    pub registrations: RefCell<Option<Registrations>>,
    /// The bytes that `registrations` uses outside the Lua interpreter.
    pub registered_len: Cell<usize>,
}
