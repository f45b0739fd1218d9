//! Sockets and their buffers. No other module uses `mio`.

mod chunk;
mod connection;
mod descriptors;
mod input;
mod links;
mod listeners;
mod output;
mod pace;
mod poller;
mod resolver;
mod sendfile;
mod sendfile_trials;
mod targets;
mod tls;

pub use chunk::{Chunk, Slice};
pub use connection::{Connection, Received};
pub use descriptors::make_room_for_clients;
pub use input::Input;
pub use links::{LinkEvent, LinkId, Links, Owner};
pub use listeners::{Accepted, Listeners, Transport};
pub use output::Output;
pub use pace::{MAX_WAIT, Pace, WriteTime};
pub use poller::{Event, Poller, Registry, Waker};
pub use resolver::Resolver;
pub use sendfile::SendfileBuffer;
pub use targets::{Address, Target, Targets};
pub use tls::{TlsClient, TlsContext};
