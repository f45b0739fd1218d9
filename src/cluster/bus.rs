//! The sockets behind the state machine's bus links, and the published messages queued for each.

use std::mem::take;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use log::{debug, warn};

use super::messages::{Encoder, Queue};
use super::{Action, BusLinkId, Cluster, Message};
use crate::config::Config;
use crate::net::{Address, Connection, LinkEvent, LinkId, Links, Owner, Pace, Slice, WriteTime};
use crate::text::slot::{HashSlot, slot_of};

/// How many bytes of a link's queued Pub/Sub messages move to its output buffer at a time. A
/// heartbeat never waits behind more than one such batch.
const BATCH_LEN: usize = 512 * 1024;
const MAX_BATCHES_PER_ITERATION: usize = 16;
/// A node is behind when its queue is longer than this, or than a quarter of the limit.
const MAX_BACKLOG_LEN: usize = 256 * 1024;
const KEPT_INPUT_CAPACITY: usize = 1024 * 1024;
const WARNING_INTERVAL: Duration = Duration::from_secs(5);

/// The socket of one cluster bus link, and the Pub/Sub messages queued for that link.
struct Wire {
    id: LinkId,
    is_open: bool,
    queue: Queue,
    /// Whether `queue` was longer than `MAX_BACKLOG_LEN` after the last write.
    is_behind: bool,
    pace: Pace,
}

/// The nodes that a published message goes to.
#[derive(Clone, Copy)]
enum Audience {
    Cluster,
    Shard,
    /// The nodes with `notify-keyspace-events-scope cluster`.
    Events,
}

#[derive(Default)]
pub struct Bus {
    wires: HashMap<BusLinkId, Wire>,
    by_socket: HashMap<LinkId, BusLinkId>,
    encoder: Encoder,
    /// The links that each [`Audience`] has, cached until the state machine changes. An inner `None` is
    /// a node that has no link.
    cached_recipients: [Option<Vec<Option<BusLinkId>>>; 3],
    /// The links that have messages queued.
    backlogged: Vec<BusLinkId>,
    /// The slots that another node has taken over, whose keys this node must delete.
    pub lost_slots: Vec<HashSlot>,
    /// Published messages that were not forwarded, counted once for each node that missed them.
    pub dropped_messages: u64,
    /// The value of `dropped_messages` at the last warning, and when that warning was logged.
    last_warning: Option<(u64, Instant)>,
    pub links_over_limit: u64,
}

impl Bus {
    pub fn forget_recipients(&mut self) {
        self.cached_recipients = Default::default();
    }

    fn add(&mut self, link: BusLinkId, id: LinkId) {
        self.wires.insert(
            link,
            Wire {
                id,
                is_open: false,
                queue: Queue::default(),
                is_behind: false,
                pace: Pace::default(),
            },
        );
        self.by_socket.insert(id, link);
    }

    /// Takes a connection that another node has made to the bus port.
    pub fn accept(&mut self, machine: &mut Cluster, connection: Connection, links: &mut Links) {
        let text = |ip: Option<std::net::IpAddr>| {
            ip.map(|ip| ip.to_canonical().to_string()).unwrap_or_default()
        };
        let (peer_ip, own_ip) = (text(connection.peer_ip()), text(connection.local_ip()));
        match links.adopt(Owner::Cluster, connection) {
            Ok(id) => self.add(machine.handle_accepted(peer_ip, own_ip), id),
            Err(error) => debug!("Error accepting a cluster node: {error}"),
        }
    }

    pub fn act(&mut self, action: Action, links: &mut Links, config: &Config) {
        match action {
            Action::Dial { link, host, port } => {
                self.add(
                    link,
                    links.dial(Owner::Cluster, &Address { host, port }, config.tls_cluster),
                );
            }
            Action::Send(link, packet) => {
                if let Some(wire) = self.wires.get(&link) {
                    links.send(wire.id, packet);
                }
            }
            Action::Close(link) => {
                if let Some(wire) = self.wires.remove(&link) {
                    self.dropped_messages += wire.queue.len() as u64;
                    self.by_socket.remove(&wire.id);
                    links.close(wire.id);
                }
            }
            Action::DropKeys(slots) => self.lost_slots.extend(slots),
        }
    }

    /// Feeds the state machine what has arrived, and passes published messages to `deliver`.
    pub fn receive(
        &mut self,
        machine: &mut Cluster,
        links: &mut Links,
        mut deliver: impl FnMut(Message),
    ) {
        while let Some((id, event)) = links.next_event(Owner::Cluster) {
            let Some(&link) = self.by_socket.get(&id) else { continue };
            match (event, links.input(id)) {
                (LinkEvent::Connected, _) => {
                    self.wires.entry(link).and_modify(|wire| wire.is_open = true);
                    machine.handle_connected(link);
                }
                (LinkEvent::Input, Some(input)) => {
                    let used = machine.handle_input(link, input, &mut deliver);
                    if used > 0 {
                        input.drain(..used);
                        input.shrink_to(KEPT_INPUT_CAPACITY);
                    }
                }
                (LinkEvent::Input, None) => {}
                (LinkEvent::Closed(error), _) => {
                    log::trace!("A link of the cluster bus has closed: {error}");
                    machine.close_link(link);
                }
            }
        }
    }

    /// How many bytes the link has yet to send.
    pub fn unsent_len(&self, link: BusLinkId, links: &Links) -> usize {
        self.wires
            .get(&link)
            .map_or(0, |wire| wire.queue.memory_usage() + links.unsent_len(wire.id))
    }

    /// Enforces `cluster-link-sendbuf-limit`, and logs dropped messages.
    pub fn tick(&mut self, machine: &mut Cluster, links: &Links, config: &Config, now: Instant) {
        self.encoder = Encoder::default();
        let limit = config.cluster_link_sendbuf_limit;
        for &link in self.wires.keys().filter(|_| limit > 0) {
            let len = self.unsent_len(link, links);
            if len > limit {
                warn!(
                    "Freeing a cluster link that has {len} bytes to send, for exceeding cluster-link-sendbuf-limit."
                );
                machine.close_link(link);
                self.links_over_limit += 1;
            }
        }
        let unreported = self.dropped_messages - self.last_warning.map_or(0, |last| last.0);
        if unreported > 0 && self.last_warning.is_none_or(|last| now - last.1 >= WARNING_INTERVAL) {
            warn!(
                "{unreported} published messages were not passed on, to nodes that are out of reach or \
                 further behind than cluster-publish-queue-limit allows."
            );
            self.last_warning = Some((self.dropped_messages, now));
        }
    }

    /// Queues a published message for all other nodes or, for `SPUBLISH`, for the other nodes of
    /// this shard. A node misses the message if its queue would exceed `limit` bytes.
    pub fn publish(&mut self, machine: &mut Cluster, message: Message, limit: usize) {
        // A stored message is published where its history is, which may not be its channel's shard.
        let is_elsewhere =
            || message.is_stored && !machine.shard_owns_slot(slot_of(message.channel));
        let is_for_shard = message.is_sharded && !is_elsewhere();
        let audience = if is_for_shard { Audience::Shard } else { Audience::Cluster };
        self.queue(machine, audience, message, limit);
    }

    /// Like [`publish`](Self::publish), for a keyspace event.
    pub fn publish_event(&mut self, machine: &mut Cluster, message: Message, limit: usize) {
        self.queue(machine, Audience::Events, message, limit);
    }

    #[inline]
    fn queue(&mut self, machine: &mut Cluster, audience: Audience, message: Message, limit: usize) {
        let recipients =
            self.cached_recipients[audience as usize].get_or_insert_with(|| match audience {
                Audience::Cluster => machine.recipients(false).collect(),
                Audience::Shard => machine.recipients(true).collect(),
                Audience::Events => machine.event_recipients().collect(),
            });
        if recipients.is_empty() {
            return;
        }
        let (encoded, mut sent) = (self.encoder.encode(message), 0);
        for &link in recipients.iter().flatten() {
            if let (Some(wire), Some(encoded)) = (self.wires.get_mut(&link), &encoded) {
                self.backlogged.extend((wire.queue.len() == 0).then_some(link));
                sent += u64::from(wire.queue.push(encoded, limit));
            }
        }
        self.dropped_messages += recipients.len() as u64 - sent;
        machine.stats.sent[message.kind() as usize] += sent;
    }

    fn can_take_more(&self, link: BusLinkId, links: &Links) -> bool {
        self.wires.get(&link).is_some_and(|wire| wire.is_open && links.unsent_len(wire.id) == 0)
    }

    /// Whether any link has Pub/Sub messages queued and room to send them. If so, the event loop
    /// must not sleep.
    pub fn has_work(&self, links: &Links) -> bool {
        self.backlogged.iter().any(|&link| self.can_take_more(link, links))
    }

    /// If a node is behind but catching up, returns until when publishers should be held back for it.
    #[inline]
    pub fn awaited_until(&self, links: &Links, now: Instant) -> Option<Instant> {
        let behind = self
            .backlogged
            .iter()
            .filter(|link| self.wires.get(*link).is_some_and(|wire| wire.is_behind));
        let until =
            |link| self.wires[link].pace.awaited_until(!self.can_take_more(*link, links), now);
        behind.filter_map(until).max()
    }

    /// The bytes used by Pub/Sub messages waiting for other nodes. The links share one copy of each
    /// message, so this is the size of the longest queue, not the sum of all queues.
    pub fn memory_usage(&self, links: &Links) -> usize {
        self.backlogged.iter().map(|&link| self.unsent_len(link, links)).max().unwrap_or(0)
    }

    /// Writes queued messages until the sockets are full. Call it after `Links::flush`, so that
    /// heartbeats go first.
    pub fn send_messages(
        &mut self,
        machine: &Cluster,
        links: &mut Links,
        config: &Config,
        time: WriteTime,
    ) {
        if self.backlogged.is_empty() {
            return;
        }
        let max_backlog_len = MAX_BACKLOG_LEN.min(config.cluster_publish_queue_limit / 4);
        let mut backlogged = take(&mut self.backlogged);
        backlogged.retain(|&link| {
            let mut sent_len = 0;
            for _ in 0..MAX_BATCHES_PER_ITERATION {
                match self.send_batch(link, machine, links) {
                    0 => break,
                    len => sent_len += len,
                }
            }
            let is_full = !self.can_take_more(link, links);
            let Some(wire) = self.wires.get_mut(&link) else { return false };
            wire.is_behind = wire.queue.memory_usage() > max_backlog_len;
            if wire.is_behind {
                wire.pace.note_behind(sent_len, is_full, time);
            } else {
                wire.pace.note_caught_up();
            }
            wire.queue.len() > 0
        });
        self.backlogged = backlogged;
    }

    /// Writes one batch of the link's queue, if the previous batch has left. Returns its length.
    fn send_batch(&mut self, link: BusLinkId, machine: &Cluster, links: &mut Links) -> usize {
        let can_take_more = self.can_take_more(link, links);
        let wire = self.wires.get_mut(&link).filter(|wire| can_take_more && wire.queue.len() > 0);
        let Some((output, queue)) =
            wire.and_then(|wire| Some((links.output(wire.id)?, &mut wire.queue)))
        else {
            return 0;
        };
        let send = |slice: &Slice| output.push_shared(slice);
        if machine.links.get(&link).is_some_and(|link| link.takes_light_messages) {
            queue.drain_light(BATCH_LEN, send);
        } else {
            queue.drain_full(BATCH_LEN, machine.message_headers(), send);
        }
        let len = output.len();
        links.flush();
        len
    }
}
