//! Accepts new connections, or refuses them.

use log::{debug, info, warn};

use crate::acl::UserId;
use crate::engine::Engine;
use crate::net::{Accepted, Connection, Owner};

const MAX_ACCEPTS_PER_ITERATION: usize = 1000;

const TOO_MANY_CLIENTS: &[u8] = b"-ERR max number of clients reached\r\n";
const TOO_MANY_WITH_BUS: &[u8] = b"-ERR max number of clients + cluster connections reached\r\n";
const PROTECTED_MODE: &[u8] = b"-DENIED Redis is running in protected mode because protected mode \
    is enabled and no password is set for the default user. In this mode connections are only \
    accepted from the loopback interface. To connect from elsewhere, set a password with \
    'requirepass', or, if nobody untrusted can reach this port, set 'protected-mode no'. Either \
    works in the config file, as a flag, or with CONFIG SET from the server's own machine.\r\n";

#[derive(Default)]
pub struct Acceptor {
    /// Connections may be waiting to be accepted.
    pending: bool,
    /// `accept` has failed, most likely because no file descriptor is free. The connections stay in
    /// the kernel's backlog and raise no further event, so the cron has to try again.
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

    pub fn accept_clients(&mut self, engine: &mut Engine) {
        for _ in 0..MAX_ACCEPTS_PER_ITERATION {
            if !self.pending {
                return;
            }
            match engine.listeners.accept(engine.cx.config.tcp_keepalive) {
                Ok(Accepted::Connection(connection)) => admit(engine, connection),
                Ok(Accepted::Link(owner, connection)) => accept_link(engine, owner, connection),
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

/// Hands a connection to the feature whose port it came to.
fn accept_link(engine: &mut Engine, owner: Owner, connection: Connection) {
    match (owner, engine.cluster.as_deref_mut()) {
        (Owner::Cluster, Some(node)) => {
            node.bus.accept(&mut node.machine, connection, &mut engine.links)
        }
        (Owner::Metrics, _) => {
            // Whoever has set `metrics-bind` has chosen who can reach the port.
            let is_allowed =
                !engine.cx.config.metrics_bind.is_empty() || !engine.is_protected_from(&connection);
            let now = engine.cx.clock.now();
            engine.metrics_port.accept(connection, is_allowed, &mut engine.links, now);
        }
        _ => {}
    }
}

fn admit(engine: &mut Engine, connection: Connection) {
    let config = &engine.cx.config;
    let default_user = &engine.users[UserId::DEFAULT];
    let bus_links = engine.cluster.as_ref().map(|node| node.machine.links.len());
    let refusal = if engine.clients.len() + bus_links.unwrap_or(0) >= config.maxclients {
        Some(if bus_links.is_some() { TOO_MANY_WITH_BUS } else { TOO_MANY_CLIENTS })
    } else {
        engine.is_protected_from(&connection).then_some(PROTECTED_MODE)
    };
    if let Some(reply) = refusal {
        engine.stats.rejected_connections += 1;
        return connection.refuse(reply);
    }
    debug!("Accepted {}", connection.peer_name());
    match engine.clients.add(
        connection,
        config.tcp_keepalive,
        default_user.is_open(),
        engine.cx.clock.now(),
    ) {
        Ok(_) => engine.stats.connections_received += 1,
        Err(error) => warn!("Error registering a new client connection: {error}"),
    }
}
