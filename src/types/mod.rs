//! Pure data structures. They know nothing of clients, replies or the clock.

pub mod table;
