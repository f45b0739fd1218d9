//! The append-only file.

mod commands;
