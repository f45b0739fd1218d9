//! Where and how the clients of a Pub/Sub workload connect.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use rustls::ClientConfig;

use crate::connection::Connection;
use crate::dialect::{Dialect, Listener};

pub const NATS_GREETING: &[u8] = b"CONNECT {\"verbose\":false}\r\n";

#[derive(Clone)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub dialect: Dialect,
    pub tls: Option<Arc<ClientConfig>>,
}

impl Endpoint {
    /// Once all of a workload's clients have connected, each needs a [`settle`](Connection::settle).
    pub fn connect(&self) -> Result<Connection> {
        let mut connection = Connection::open(self.address)?;
        connection.dialect = self.dialect;
        // NATS introduces itself in plain text, even before a TLS handshake.
        if self.dialect == Dialect::Nats {
            connection.skip_to(b"\r\n")?;
        }
        if let Some(config) = &self.tls {
            connection.start_tls(config, self.address.ip())?;
        }
        if self.dialect == Dialect::Nats {
            connection.send(NATS_GREETING)?;
        }
        Ok(connection)
    }

    pub fn subscribe(&self, listener: Listener) -> Result<Connection> {
        let (mut connection, (request, answer)) =
            (self.connect()?, self.dialect.subscription(listener));
        connection.send(&request)?;
        connection.receive(&answer).map(|()| connection)
    }
}
