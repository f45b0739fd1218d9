//! The connections to one instance, and the replies that are pending on them.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use super::group::Group;
use super::machine::{Action, SharedState};
use super::{LONG_AGO, Ms, Word};
use crate::resp::{write_bulk, write_header};

/// Limit on a link's unanswered commands, multiplied by the number of monitored primaries that
/// share the link. At the limit, periodic commands and vote requests are skipped, but a failover's
/// other commands are still sent.
const MAX_PENDING: usize = 100;

/// A link's index in `SharedState::links`.
pub type InstanceLinkId = usize;

/// Identifies one connection. IDs are never reused, so late input for a closed connection cannot be
/// mistaken for input on its replacement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConnectionId {
    pub(super) link: InstanceLinkId,
    pub(super) purpose: Purpose,
    serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Purpose {
    Commands,
    /// The connection subscribed to the hello channel. Links to other sentinels do not have one.
    Hellos,
}

/// The command that a pending reply will answer. Each `Word` is the name of the monitored primary
/// for which the command was sent.
pub enum Expected {
    Nothing,
    Subscription,
    Pong(Word),
    Info(Word),
    /// `IS-MASTER-DOWN-BY-ADDR`. The link ID is that of the primary asked about, so the reply can
    /// be dropped if another server has become the primary since.
    IsMasterDown(Word, InstanceLinkId),
    /// A command of the transaction that starts the coordinated failover with this epoch.
    Handover(Word, u64),
}

pub struct Connection {
    pub id: ConnectionId,
    pub remote_ip: IpAddr,
    /// The IP of this end of the connection. `None` until the connection is established.
    pub local_ip: Option<IpAddr>,
    pub dialed_at: Ms,
    pub heard_at: Ms,
    pub pending: VecDeque<Expected>,
    /// The bytes received so far of an incomplete reply.
    pub input: Vec<u8>,
}

/// The connections to one instance, and its `PING` timers. Another sentinel gets only one link,
/// however many primaries it monitors together with this sentinel. `users` counts those primaries.
pub struct InstanceLink {
    pub users: usize,
    pub commands: Option<Connection>,
    pub hellos: Option<Connection>,
    pub dialed_at: Ms,
    pub pinged_at: Ms,
    /// When the instance last replied to `PING`, even with an error.
    pub answered_at: Ms,
    /// When the instance last gave a valid `PING` reply: `PONG`, `LOADING` or `MASTERDOWN`.
    pub healthy_at: Ms,
    /// When the wait for a valid `PING` reply began: at the first unanswered ping, or when the link
    /// was created or lost its connection. `None` if no reply is awaited.
    pub silent_since: Option<Ms>,
}

impl InstanceLink {
    pub fn new(now: Ms) -> Self {
        Self {
            users: 1,
            commands: None,
            hellos: None,
            dialed_at: LONG_AGO,
            pinged_at: LONG_AGO,
            answered_at: now,
            healthy_at: now,
            silent_since: Some(now),
        }
    }

    pub fn connection_mut(&mut self, purpose: Purpose) -> &mut Option<Connection> {
        match purpose {
            Purpose::Commands => &mut self.commands,
            Purpose::Hellos => &mut self.hellos,
        }
    }

    pub fn takes_commands(&self) -> bool {
        matches!(self.commands, Some(Connection { local_ip: Some(_), .. }))
    }

    pub fn is_subscribed(&self) -> bool {
        self.hellos.as_ref().is_some_and(|connection| connection.pending.is_empty())
    }

    pub fn pending_count(&self) -> usize {
        match &self.commands {
            Some(connection) => connection.pending.len(),
            None => 0,
        }
    }

    pub fn is_ready(&self) -> bool {
        self.takes_commands() && self.pending_count() < MAX_PENDING * self.users
    }
}

impl SharedState {
    /// Returns the connection with this ID, or `None` if it has been closed.
    pub fn connection(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        match self.links.get_mut(id.link)?.connection_mut(id.purpose) {
            Some(connection) if connection.id.serial == id.serial => Some(connection),
            _ => None,
        }
    }

    pub fn dial(&mut self, link: InstanceLinkId, purpose: Purpose, target: SocketAddr) {
        self.connections_made += 1;
        let id = ConnectionId { link, purpose, serial: self.connections_made };
        *self.links[link].connection_mut(purpose) = Some(Connection {
            id,
            remote_ip: target.ip(),
            local_ip: None,
            dialed_at: self.now,
            heard_at: self.now,
            pending: VecDeque::new(),
            input: Vec::new(),
        });
        self.actions.push_back(Action::Dial(id, target));
    }

    /// Sends a command, under the name that `sentinel rename-command` gives it for `group`. The
    /// connection may still be connecting. If there is no connection, the command is dropped.
    pub fn send(
        &mut self,
        group: &Group,
        (link, purpose): (InstanceLinkId, Purpose),
        command: &[&[u8]],
        expected: Expected,
    ) {
        let Some(connection) = self.links[link].connection_mut(purpose) else { return };
        let renamed = group.policy.renamed_commands.get(command[0]);
        let mut bytes = Vec::with_capacity(256);
        write_header(&mut bytes, b'*', command.len());
        write_bulk(&mut bytes, renamed.map_or(command[0], |name| name));
        for argument in &command[1..] {
            write_bulk(&mut bytes, argument);
        }
        connection.pending.push_back(expected);
        self.actions.push_back(Action::Send(connection.id, bytes));
    }

    pub fn hang_up(&mut self, link: InstanceLinkId, purpose: Purpose) {
        let link = &mut self.links[link];
        if let Some(connection) = link.connection_mut(purpose).take() {
            self.actions.push_back(Action::Close(connection.id));
        }
        if purpose == Purpose::Commands {
            link.silent_since.get_or_insert(self.now);
        }
    }

    /// Closes both of the link's connections. The next tick opens them again.
    pub fn reconnect(&mut self, link: InstanceLinkId) {
        self.hang_up(link, Purpose::Commands);
        self.hang_up(link, Purpose::Hellos);
        self.links[link].dialed_at = LONG_AGO;
    }

    pub fn release(&mut self, link: InstanceLinkId) {
        self.links[link].users -= 1;
        if self.links[link].users == 0 {
            self.reconnect(link);
            self.links.remove(link);
        }
    }
}
