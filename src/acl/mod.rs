//! Access control: users, their rights, and the log of what they were refused.
//!
//! | Module | Job |
//! |---|---|
//! | `users` | The set of users. Start here. |
//! | `user` | One user: how it logs in, and its selectors. |
//! | `selector` | One set of rights, and the check of a request against it. |
//! | `command_rights`, `patterns` | A selector's commands; its keys and channels. |
//! | `catalog` | The commands and categories that rules can name. |
//! | `password` | Hashing, comparing and generating passwords. |
//! | `error` | Why a rule was refused. |
//! | `storage` | Users in the config file and in the ACL file. |
//! | `log` | `ACL LOG`. |

mod catalog;
mod command_rights;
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

pub use catalog::{Catalog, CommandInfo};
pub use log::{Incident, Log, Reason, Scope};
pub use password::random_hex_digits;
pub use patterns::KeyRights;
pub use selector::{ChannelOfPattern, Denial, Needs, Selector};
pub use user::User;
pub use users::{DEFAULT_NAME, UserId, Users};

use crate::text::words::is_blank;

/// Whether `text` can stand in a rule or a user's name, which files separate by blanks.
fn is_one_word(text: &[u8]) -> bool {
    !text.iter().any(|&byte| is_blank(byte) || byte == 0)
}
