//! The server's settings. One table of directives drives the config file, the command line and
//! `CONFIG GET`, `SET` and `REWRITE`.
//!
//! | Module | Job |
//! |---|---|
//! | `table` | Every directive, and the [`Config`] made from them. Start here. |
//! | `directive` | The type of a table row, and lookup by name. |
//! | `kinds` | Parsing and formatting each kind of value. |
//! | `arguments` | Parsing the command line. |
//! | `files` | Finding, decoding and replacing files. |
//! | `load` | Building a [`Config`] from config lines. |
//! | `problem` | Error reports for bad lines, with secrets redacted. |
//! | `runtime` | `CONFIG GET` and `CONFIG SET`. |
//! | `rewrite` | `CONFIG REWRITE`. |

mod arguments;
mod directive;
pub mod files;
pub mod in_place;
mod kinds;
mod load;
mod problem;
mod rewrite;
mod runtime;
mod table;
#[cfg(test)]
mod tests;
mod title;

pub use arguments::{Invocation, Sources, USAGE, parse_arguments};
pub use directive::is_sensitive;
pub use kinds::choices::{
    AppendFsync, CertificateField, DefaultChannels, DisklessLoad, EndpointType, EvictionOrder,
    EvictionPolicy, Guard, LogFormat, LogLevel, OnPropagationError, RdbDialect, Supervised,
    TimestampFormat, TlsAuthClients,
};
pub use kinds::{
    BytesOrPercent, HistoryRule, OutputLimit, Retention, ShutdownOptions, SlotMetrics, Word,
};
#[cfg(any(test, fuzzing))]
pub use load::preview;
pub use load::{Rename, SentinelLine, UserLine, load};
pub use problem::{FATAL_BANNER, Origin, Problem};
pub use runtime::SetError;
pub use table::Config;
