//! Redis's snapshot format, which `DUMP` uses too.
//!
//! | Module | Job |
//! |---|---|
//! | `format` | The numbers that the format assigns |
//! | `read` | Every version and encoding, from input that is trusted in nothing |
//! | `write` | Version 10, which Redis 7.0 and everything later loads |
//! | `payload` | One value, or function libraries, sealed with a version and a checksum |
//! | `lzf` | The compression of strings |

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

pub use format::has_magic;
pub use read::{Reader, Record, Settings};
pub use write::{Options, Writer};
