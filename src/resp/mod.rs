//! The Redis protocol: parses requests, and encodes RESP2 and RESP3 replies. This module does no
//! I/O.

mod parser;
mod reply;
mod request;
mod skim;
mod value;

pub use parser::{Limits, Parsed, Parser, ProtocolError};
pub use reply::{BULK_FRAMING_LEN, Protocol, Reply, write_bulk, write_command, write_header};
pub use request::{Request, RequestList};
pub use skim::{LikelyKeys, skim};
pub use value::{NoValue, Value};
