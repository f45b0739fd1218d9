//! Helpers that check which keyspace notifications a command sends and which commands it
//! propagates.

use std::fs::File;
use std::io::Read;
use std::ops::{Deref, DerefMut};

use super::{Client, Server, Value};

/// Reads a server's propagated commands from its AOF. The server appends to the AOF before it
/// replies, so a command can be read here as soon as its reply has arrived.
pub struct EffectsReader(File);

impl EffectsReader {
    pub fn of(server: &Server) -> Self {
        Self(File::open(server.path("appendonlydir/appendonly.aof.1.incr.aof")).unwrap())
    }

    /// Returns the bytes appended to the AOF since the last call.
    pub fn take(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.0.read_to_end(&mut bytes).unwrap();
        bytes
    }
}

/// A server whose keyspace notifications and propagated commands a test can check. `Observed`
/// dereferences to the client that sends the commands under test.
pub struct Observed {
    actor: Client,
    listener: Client,
    effects: EffectsReader,
    pub server: Server,
}

impl Observed {
    /// Starts the server with active expiry off, so that keys expire only when they are looked up.
    pub fn start() -> Self {
        let server =
            Server::with("--enable-debug-command yes --notify-keyspace-events EA --appendonly yes");
        let [mut actor, mut listener] = server.clients();
        listener.call("PSUBSCRIBE __keyevent@*");
        actor.ok("DEBUG SET-ACTIVE-EXPIRE 0");
        Self { actor, listener, effects: EffectsReader::of(&server), server }
    }

    /// Returns the keyspace notifications since the last call, formatted as `event key, event key`.
    pub fn events(&mut self) -> String {
        self.listener.send("PING");
        let messages = std::iter::repeat_with(|| self.listener.read());
        let describe = |message: Value| {
            let [_, _, channel, key] = message.items() else { return None };
            Some(format!("{} {key}", channel.text().rsplit(':').next()?))
        };
        messages.map_while(describe).collect::<Vec<_>>().join(", ")
    }

    /// Returns the commands propagated since the last call, formatted as `SET a 1, DEL a`.
    /// `SELECT 0` is left out.
    pub fn effects(&mut self) -> String {
        let mut bytes = &self.effects.take()[..];
        let commands = std::iter::from_fn(|| Value::read(&mut bytes, &mut Vec::new()).ok());
        let line =
            |command: Value| command.items().iter().map(Value::text).collect::<Vec<_>>().join(" ");
        commands.map(line).filter(|line| line != "SELECT 0").collect::<Vec<_>>().join(", ")
    }

    /// Runs `request`, and asserts that it sends the keyspace notifications in `events` and
    /// propagates the commands in `effects`.
    #[track_caller]
    pub fn causes(&mut self, request: &str, events: &str, effects: &str) {
        self.events();
        self.effects();
        self.actor.call(request);
        assert_eq!((&*self.events(), &*self.effects()), (events, effects), "{request}");
    }
}

impl Deref for Observed {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.actor
    }
}

impl DerefMut for Observed {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.actor
    }
}
