//! Takes in new connections, or turns them away.

use log::{debug, info, warn};

use crate::acl::UserId;
use crate::commands::Context;
use crate::net::{Accepted, Connection};

const MAX_ACCEPTS_PER_TURN: usize = 1000;

const TOO_MANY_CLIENTS: &[u8] = b"-ERR max number of clients reached\r\n";
const TOO_MANY_WITH_BUS: &[u8] = b"-ERR max number of clients + cluster connections reached\r\n";
const PROTECTED_MODE: &[u8] = b"-DENIED Redis is running in protected mode because protected mode \
    is enabled and no password is set for the default user. In this mode connections are only \
    accepted from the loopback interface. To connect from elsewhere, set a password with \
    'requirepass', or, if nobody untrusted can reach this port, set 'protected-mode no'. Either \
    works in the config file, as a flag, or with CONFIG SET from the server's own machine.\r\n";

#[derive(Default)]
pub struct Acceptor {
    /// Connections may be waiting.
    pending: bool,
    /// `accept` fails, most likely for want of descriptors. The connections stay in the kernel's
    /// backlog and raise no further event, so the cron has to try again.
    failing: bool,
}

impl Acceptor {
    pub fn notify(&mut self) {
        self.pending = true;
    }

    pub fn retry(&mut self) {
        self.pending |= self.failing;
    }

    pub fn has_work(&self) -> bool {
        self.pending
    }

    pub fn accept_clients(&mut self, cx: &mut Context) {
        for _ in 0..MAX_ACCEPTS_PER_TURN {
            if !self.pending {
                return;
            }
            match cx.listeners.accept() {
                Ok(Accepted::Connection(connection)) => admit(cx, connection),
                Ok(Accepted::Link(owner, connection)) => cx.accept_link(owner, connection),
                Ok(Accepted::Drained) => {
                    if self.failing {
                        info!("Accepting client connections again.");
                    }
                    *self = Self::default();
                }
                Err(error) => {
                    if !self.failing {
                        warn!("Accepting client connection: {error}");
                    }
                    *self = Self { pending: false, failing: true };
                }
            }
        }
    }
}

fn admit(cx: &mut Context, connection: Connection) {
    let config = &cx.config;
    let default_user = &cx.users[UserId::DEFAULT];
    let bus_links = cx.cluster.as_ref().map(|node| node.machine.links.len());
    let refusal = if cx.clients.len() + bus_links.unwrap_or(0) >= config.maxclients {
        Some(if bus_links.is_some() { TOO_MANY_WITH_BUS } else { TOO_MANY_CLIENTS })
    } else {
        cx.is_protected_from(&connection).then_some(PROTECTED_MODE)
    };
    if let Some(reply) = refusal {
        cx.stats.rejected_connections += 1;
        return connection.refuse(reply);
    }
    debug!("Accepted {}", connection.peer_name());
    match cx.clients.add(connection, config.tcp_keepalive, default_user.is_open(), cx.clock.now()) {
        Ok(_) => cx.stats.connections_received += 1,
        Err(error) => warn!("Error registering a new client connection: {error}"),
    }
}
