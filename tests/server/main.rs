//! End-to-end tests.

#[path = "../support/mod.rs"]
mod support;
