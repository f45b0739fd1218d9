//! Keeps track of the replicas and subscribers that are behind but catching up. While there is one,
//! the event loop holds back the clients that add to the backlog.

use std::time::{Duration, Instant};

use hashbrown::HashSet;

use crate::client::{Client, ClientHandle, ClientToken, ClientType, Role};
use crate::engine::Engine;
use crate::net::WriteTime;
use crate::replication::Replica;

/// A receiver is behind when it has more unsent output than this, or than a quarter of its limit.
const MAX_BACKLOG_LEN: usize = 1024 * 1024;
/// A snapshot is compressed, so a replica takes about this many times longer over each of its bytes.
const SNAPSHOT_BYTE_WEIGHT: usize = 10;
/// How often to check whether a replica is still waiting for the child process.
const CHILD_CHECK_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Receivers {
    catching_up: HashSet<ClientHandle>,
    /// How many messages had been published when every resuming subscriber whose socket had room had
    /// last been sent all its messages.
    published_when_fed: u64,
}

impl Receivers {
    /// Called after `len` bytes have been written to a client, or 0 if its socket is full.
    #[inline]
    pub fn note_write(
        &mut self,
        engine: &mut Engine,
        token: ClientToken,
        len: usize,
        time: WriteTime,
    ) {
        let client = &engine.clients[token];
        if !client.output.is_empty() || client.role == Role::Replica || client.pace.is_some() {
            self.measure(engine, token, len, time);
        }
    }

    #[inline(never)]
    fn measure(&mut self, engine: &mut Engine, token: ClientToken, len: usize, time: WriteTime) {
        let is_behind = is_behind(engine, token);
        let len = if is_syncing(engine, token) { SNAPSHOT_BYTE_WEIGHT * len } else { len };
        let client = &mut engine.clients[token];
        if is_behind {
            let is_full = !can_write(client);
            let pace = client.pace.get_or_insert_default();
            pace.note_behind(len, is_full, time);
            if pace.awaited_until(is_full, time.now).is_some() {
                self.catching_up.insert(engine.clients.handle(token));
            }
        } else if let Some(pace) = &mut client.pace {
            pace.note_caught_up();
        }
    }

    /// If a receiver is catching up, returns when to ask again at the latest.
    #[inline]
    pub fn awaited_until(&mut self, engine: &Engine, now: Instant) -> Option<Instant> {
        let bus =
            engine.cluster.as_ref().and_then(|node| node.bus.awaited_until(&engine.links, now));
        let mut latest = bus.max(self.is_history_outrun(engine).then_some(now));
        if engine.replication.replicas.iter().any(|replica| is_behind_for_child(engine, replica)) {
            latest = latest.max(Some(now + CHILD_CHECK_INTERVAL));
        }
        if self.catching_up.is_empty() {
            return latest;
        }
        self.catching_up.retain(|&handle| {
            let token = engine.clients.resolve(handle).filter(|&token| is_behind(engine, token));
            let until = token
                .map(|token| &engine.clients[token])
                .and_then(|client| client.pace.as_ref()?.awaited_until(!can_write(client), now));
            latest = latest.max(until);
            until.is_some()
        });
        latest
    }

    /// Whether messages keep coming while resuming subscribers wait for the event loop to send them more.
    #[inline]
    fn is_history_outrun(&mut self, engine: &Engine) -> bool {
        let published = engine.pubsub.traffic.total.messages;
        let histories = &engine.histories;
        if !(histories.has_work() || histories.groups.has_work()) || engine.is_loading() {
            self.published_when_fed = published;
        }
        published != self.published_when_fed
    }
}

/// During a full sync a replica can be behind with nothing to write, until more of the snapshot is ready.
fn can_write(client: &Client) -> bool {
    client.connection.is_writable() && client.has_unsent()
}

/// Whether the replica has taken all that there is of its snapshot, so that the delay is this server's.
fn is_behind_for_child(engine: &Engine, replica: &Replica) -> bool {
    replica.awaits_child()
        && engine.clients[replica.token].connection.is_writable()
        && is_behind(engine, replica.token)
}

fn is_syncing(engine: &Engine, token: ClientToken) -> bool {
    engine.clients[token].role == Role::Replica
        && engine.replication.replica(token).is_some_and(|replica| !replica.is_streaming())
}

fn is_behind(engine: &Engine, token: ClientToken) -> bool {
    let (client, limit) = (&engine.clients[token], engine.output_limit(token));
    let backlog_len = engine.output_buffer_len(token).saturating_sub(client.history_output_len);
    match engine.client_type(token) {
        ClientType::Normal | ClientType::Primary => false,
        // The replication stream must wait for the end of a full sync, which can take minutes. So
        // writers are held back only when the hard limit would otherwise cut the replica off.
        ClientType::Replica if is_syncing(engine, token) => {
            limit.hard > 0 && backlog_len > limit.hard / 2
        }
        ClientType::Replica | ClientType::PubSub => {
            backlog_len > MAX_BACKLOG_LEN.min(limit.lowest() / 4)
        }
    }
}
