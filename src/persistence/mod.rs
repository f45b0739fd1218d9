//! The data on disk, in Redis's formats.

mod aof;
pub mod rdb;
