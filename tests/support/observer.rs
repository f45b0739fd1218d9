//! A server whose notifications and propagated writes a test can check.

use std::ops::{Deref, DerefMut};

use super::{Client, Server, Value};

/// It dereferences to the client that acts.
pub struct Observed {
    actor: Client,
    listener: Client,
    tap: Client,
    pub server: Server,
}

impl Observed {
    /// Keys expire only when they are looked up.
    pub fn start() -> Self {
        let server = Server::with("--enable-debug-command yes --notify-keyspace-events EA");
        let [actor, mut listener, mut tap] = server.clients();
        listener.call("PSUBSCRIBE __keyevent@*");
        tap.ok("DEBUG SET-ACTIVE-EXPIRE 0");
        tap.call("DEBUG EFFECTS");
        Self { actor, listener, tap, server }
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
        let stream = self.tap.call("DEBUG EFFECTS");
        let mut bytes = stream.bytes();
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
