//! A server whose notifications and propagated writes a test can check.

use std::fs::File;
use std::io::Read;
use std::ops::{Deref, DerefMut};

use super::{Client, Server, Value};

/// Reads what a server propagates from its append-only file, which has a write before its reply.
pub struct EffectsReader(File);

impl EffectsReader {
    pub fn of(server: &Server) -> Self {
        Self(File::open(server.path("appendonlydir/appendonly.aof.1.incr.aof")).unwrap())
    }

    /// What has been appended since the last call.
    pub fn take(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.0.read_to_end(&mut bytes).unwrap();
        bytes
    }
}

/// It dereferences to the client that acts.
pub struct Observed {
    actor: Client,
    listener: Client,
    effects: EffectsReader,
    pub server: Server,
}

impl Observed {
    /// Keys expire only when they are looked up.
    pub fn start() -> Self {
        let server =
            Server::with("--enable-debug-command yes --notify-keyspace-events EA --appendonly yes");
        let [mut actor, mut listener] = server.clients();
        listener.call("PSUBSCRIBE __keyevent@*");
        actor.ok("DEBUG SET-ACTIVE-EXPIRE 0");
        Self { actor, listener, effects: EffectsReader::of(&server), server }
    }

    /// The events since the last call, as `event key, event key`.
    pub fn events(&mut self) -> String {
        self.listener.send("PING");
        let messages = std::iter::repeat_with(|| self.listener.read());
        let describe = |message: Value| {
            let [_, _, channel, key] = message.items() else { return None };
            Some(format!("{} {key}", channel.text().rsplit(':').next()?))
        };
        messages.map_while(describe).collect::<Vec<_>>().join(", ")
    }

    /// The commands propagated since the last call, without `SELECT 0`, as `SET a 1, DEL a`.
    pub fn effects(&mut self) -> String {
        let mut bytes = &self.effects.take()[..];
        let commands = std::iter::from_fn(|| Value::read(&mut bytes, &mut Vec::new()).ok());
        let line =
            |command: Value| command.items().iter().map(Value::text).collect::<Vec<_>>().join(" ");
        commands.map(line).filter(|line| line != "SELECT 0").collect::<Vec<_>>().join(", ")
    }

    /// Runs `request`, and checks what it raises and what it propagates.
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
