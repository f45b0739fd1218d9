//! The small grammars of Redis that several subsystems share. All of them work on bytes.

#[allow(dead_code)]
pub mod float;
pub mod glob;
pub mod number;
pub mod words;
