//! The RDB format, used for snapshots and for `DUMP` payloads.
//!
//! | Module | Job |
//! |---|---|
//! | `format` | The constants that the format defines |
//! | `read` | Reading every RDB version and encoding, from untrusted input |
//! | `write` | Writing the oldest RDB version that holds the data |
//! | `payload` | The payloads of `DUMP` and `FUNCTION DUMP` |
//! | `lzf` | LZF compression of strings |

mod error;
mod format;
mod lzf;
pub mod payload;
mod read;
#[cfg(any(test, fuzzing))]
pub mod samples;
#[cfg(test)]
mod tests;
mod write;

pub use error::{Error, shown_key};
pub use format::has_magic;
pub use read::{Reader, Record, Settings};
pub use write::{Needs, Options, Writer};
