//! Herald: a drop-in replacement for `redis-server`.
#![allow(dead_code)]

pub mod config;
mod text;
