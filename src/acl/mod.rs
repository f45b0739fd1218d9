//! Access control lists: users, their permissions, and the log of denied requests.
//!
//! | Module | Job |
//! |---|---|
//! | `users` | The set of users. Start here. |
//! | `user` | One user: its passwords, flags and selectors. |
//! | `selector` | One set of permissions, and checking a request against it. |
//! | `command_permissions`, `patterns` | A selector's permissions for commands, keys and channels. |
//! | `catalog` | The commands and categories that rules can name. |
//! | `password` | Hashing, comparing and generating passwords. |
//! | `error` | The errors for invalid rules. |
//! | `storage` | Loading and saving users in the config file and the ACL file. |
//! | `log` | `ACL LOG`. |

mod catalog;
mod command_permissions;
mod error;
mod log;
mod password;
mod patterns;
mod selector;
mod storage;
#[cfg(test)]
mod tests;
mod user;
mod users;

pub use catalog::{Catalog, CommandInfo, is_other_command};
pub use log::{Incident, Log, Reason, Scope};
pub use password::random_hex_digits;
pub use patterns::KeyPermissions;
pub use selector::{Denial, Listened, Requirements, Selector, SpecialPatterns};
pub use user::User;
pub use users::{DEFAULT_NAME, UserId, Users};

use crate::text::words::is_blank;

/// Whether `text` has no whitespace or NUL byte. Rules and user names must have neither, because
/// config and ACL files separate them with whitespace.
fn is_one_word(text: &[u8]) -> bool {
    !text.iter().any(|&byte| is_blank(byte) || byte == 0)
}
