//! The connections to one instance, and the replies that are due on them.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use super::group::Group;
use super::machine::{Action, Local};
use super::{LONG_AGO, Ms, Word};
use crate::resp::{write_bulk, write_header};

/// For each group that uses the link. Past it, only what a failover needs is sent.
const MAX_PENDING: usize = 100;

/// A link's place in the slab.
pub type InstanceLinkId = usize;

/// It is never used twice, so input for a connection that has been given up finds no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ConnectionId {
    pub(super) link: InstanceLinkId,
    pub(super) purpose: Purpose,
    serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Purpose {
    Commands,
    /// Subscribed to the hello channel. There is none to another sentinel.
    Hellos,
}

/// What a reply will be the answer to.
pub enum Expected {
    Nothing,
    Subscription,
    Pong(Word),
    Info(Word),
    /// Whether a group's primary is down. The link tells which primary was meant.
    Opinion(Word, InstanceLinkId),
}

pub struct Connection {
    pub id: ConnectionId,
    pub remote_ip: IpAddr,
    /// Known once it is established.
    pub local_ip: Option<IpAddr>,
    pub dialed_at: Ms,
    pub heard_at: Ms,
    pub pending: VecDeque<Expected>,
    /// The start of a reply.
    pub input: Vec<u8>,
}

/// A sentinel that watches many groups with us has one link, which all those groups share.
pub struct InstanceLink {
    pub users: usize,
    pub commands: Option<Connection>,
    pub hellos: Option<Connection>,
    pub dialed_at: Ms,
    pub pinged_at: Ms,
    /// The last reply to a `PING`, and the last that was a sign of health.
    pub answered_at: Ms,
    pub healthy_at: Ms,
    /// Since when such a sign has been owed.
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

    pub fn slot(&mut self, purpose: Purpose) -> &mut Option<Connection> {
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

impl Local {
    /// The connection, unless it has been closed.
    pub fn connection(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        match self.links.get_mut(id.link)?.slot(id.purpose) {
            Some(connection) if connection.id.serial == id.serial => Some(connection),
            _ => None,
        }
    }

    pub fn dial(&mut self, link: InstanceLinkId, purpose: Purpose, target: SocketAddr) {
        self.connections_made += 1;
        let id = ConnectionId { link, purpose, serial: self.connections_made };
        *self.links[link].slot(purpose) = Some(Connection {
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

    /// Sends a command by the name that it has in `group`. It may precede the connection.
    pub fn send(
        &mut self,
        group: &Group,
        (link, purpose): (InstanceLinkId, Purpose),
        command: &[&[u8]],
        expected: Expected,
    ) {
        let Some(connection) = self.links[link].slot(purpose) else { return };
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
        if let Some(connection) = link.slot(purpose).take() {
            self.actions.push_back(Action::Close(connection.id));
        }
        if purpose == Purpose::Commands {
            link.silent_since.get_or_insert(self.now);
        }
    }

    /// Closes both connections, to be made again at the next tick.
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
