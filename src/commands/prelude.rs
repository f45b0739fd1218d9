//! The imports and constants that the files of command handlers share.

pub use crate::engine::table::{
    Category, Command, DataHandler, Family, Flag, KeyFlag, KeySpec, help,
};
pub use crate::engine::{Args, CommandResult, Context, Error, Keyword};
pub use crate::keyspace::{Collection, Event};
pub use crate::text::number::Decimal;

/// The key specifications of a command whose one key is its first argument.
pub mod key {
    use super::{KeyFlag, KeySpec};

    pub const INSPECTS: &[KeySpec] = &[KeySpec::one(1, KeyFlag::INSPECTS)];
    pub const READS: &[KeySpec] = &[KeySpec::one(1, KeyFlag::READS)];
    pub const UPDATES: &[KeySpec] = &[KeySpec::one(1, KeyFlag::UPDATES)];
    pub const READS_AND_UPDATES: &[KeySpec] = &[KeySpec::one(1, KeyFlag::READS_AND_UPDATES)];
    pub const INSERTS: &[KeySpec] = &[KeySpec::one(1, KeyFlag::INSERTS)];
    pub const REMOVES_FROM: &[KeySpec] = &[KeySpec::one(1, KeyFlag::REMOVES_FROM)];
    pub const TAKES_FROM: &[KeySpec] = &[KeySpec::one(1, KeyFlag::TAKES_FROM)];
    pub const OVERWRITES: &[KeySpec] = &[KeySpec::one(1, KeyFlag::OVERWRITES)];
}

// The `COMMAND INFO` tips that many commands share.
pub const VARIES: &str = "nondeterministic_output";
pub const UNORDERED: &str = "nondeterministic_output_order";
pub const ON_ALL_NODES: &str = "request_policy:all_nodes response_policy:all_succeeded";
pub const ON_ALL_SHARDS: &str = "request_policy:all_shards response_policy:all_succeeded";
