//! Opens the listening TCP, TLS and Unix sockets, and accepts connections from them.

use std::fs::{self, Permissions};
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use log::warn;
use socket2::{Domain, SockAddr, Socket, Type};

use super::connection::{Connection, set_tcp_options};
use super::links::Owner;
use super::poller::Registry;
use super::tls::TlsContext;
use crate::config::Config;
use crate::os;

/// Whether a TCP port for clients is plain or uses TLS.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transport {
    Plain,
    Tls,
}

impl Transport {
    pub const ALL: [Self; 2] = [Self::Plain, Self::Tls];

    /// The transport's name in the log and in `INFO`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Plain => "tcp",
            Self::Tls => "tls",
        }
    }

    pub fn directive(self) -> &'static str {
        match self {
            Self::Plain => "port",
            Self::Tls => "tls-port",
        }
    }

    pub fn port(self, config: &Config) -> u16 {
        match self {
            Self::Plain => config.port,
            Self::Tls => config.tls_port,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Service {
    Clients(Transport),
    Links(Owner),
}

pub enum Accepted {
    Connection(Connection),
    /// A connection to a feature's own port, such as the cluster bus or the metrics port.
    Link(Owner, Connection),
    /// No listener has a connection waiting.
    Drained,
}

pub struct Listeners {
    registry: Registry,
    tcp: Vec<(Socket, Service)>,
    /// The TLS settings for accepted connections. Always set while a TLS listener is accepting.
    tls: Option<TlsContext>,
    unix: Option<(Socket, PathBuf)>,
    /// The index of the listener to try first. The index rotates, so that a flood of connections on
    /// one listener does not starve the others.
    next: usize,
    /// The `tcp-keepalive` that the TCP listeners for clients pass on, with the other options of a
    /// connection. That saves five system calls for each client.
    passed_keepalive_s: Option<u32>,
    /// Whether every waiting connection was made after `passed_keepalive_s` was set.
    are_options_passed: bool,
}

impl Listeners {
    pub fn new(registry: Registry) -> Self {
        Self {
            registry,
            tcp: Vec::new(),
            tls: None,
            unix: None,
            next: 0,
            passed_keepalive_s: None,
            are_options_passed: false,
        }
    }

    pub fn has(&self, transport: Transport) -> bool {
        self.tcp.iter().any(|listener| listener.1 == Service::Clients(transport))
    }

    pub fn is_empty(&self) -> bool {
        self.tcp.is_empty() && self.unix.is_none()
    }

    /// Sets the TLS settings for connections accepted from now on. Open connections keep theirs.
    pub fn set_tls_context(&mut self, context: Option<TlsContext>) {
        self.tls = context;
    }

    pub fn close(&mut self, transport: Transport) {
        self.tcp.retain(|listener| listener.1 != Service::Clients(transport));
    }

    /// The path of the Unix socket. The path is absolute, because the working directory may change.
    pub fn unix_path(&self) -> Option<&Path> {
        self.unix.as_ref().map(|unix| unix.1.as_path())
    }

    /// Listens on the transport's port at each address in `bind`, unless the port is 0. An address
    /// that starts with `-` is optional, and is skipped if this machine does not have it.
    pub fn listen_tcp(&mut self, transport: Transport, config: &Config) -> io::Result<()> {
        self.passed_keepalive_s = None;
        self.listen_at(Service::Clients(transport), transport.port(config), config)
    }

    /// Listens on a feature's own port, such as the cluster bus port, at each address in `bind`.
    /// Closes the feature's previous listeners first. Port 0 only closes them.
    pub fn listen_for(&mut self, owner: Owner, port: u16, config: &Config) -> io::Result<()> {
        let service = Service::Links(owner);
        self.tcp.retain(|listener| listener.1 != service);
        self.listen_at(service, port, config)?;
        let has_socket = self.tcp.iter().any(|listener| listener.1 == service);
        if has_socket || port == 0 {
            Ok(())
        } else {
            Err(io::Error::other("'bind' names no address"))
        }
    }

    fn listen_at(&mut self, service: Service, port: u16, config: &Config) -> io::Result<()> {
        let backlog = config.tcp_backlog;
        let is_metrics = service == Service::Links(Owner::Metrics);
        let addresses = if is_metrics { config.metrics_addresses() } else { &config.bind };
        for word in addresses.iter().filter(|_| port != 0) {
            let host = word.strip_prefix('-').unwrap_or(word);
            let error =
                match resolve(host, port).and_then(|address| self.bind_tcp(address, backlog)) {
                    Ok(socket) => {
                        self.tcp.push((socket, service));
                        continue;
                    }
                    Err(error) => error,
                };
            warn!("Warning: Could not create server TCP listening socket {host}:{port}: {error}");
            let may_skip = match error.raw_os_error() {
                Some(libc::EADDRNOTAVAIL) => word.starts_with('-'),
                code => matches!(code, Some(libc::EAFNOSUPPORT | libc::EPROTONOSUPPORT)),
            };
            if !may_skip {
                self.tcp.retain(|listener| listener.1 != service);
                return Err(error);
            }
        }
        Ok(())
    }

    fn bind_tcp(&self, address: SocketAddr, backlog: u32) -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.bind(&address.into())?;
        self.listen(socket, backlog)
    }

    /// Listens on a Unix socket with permissions `mode`. A `mode` of 0 leaves them to the umask.
    pub fn listen_unix(&mut self, path: &Path, config: &Config) -> io::Result<()> {
        let name = &config.unixsocketgroup;
        let group = (!name.is_empty()).then(|| os::process::group_id(name)).transpose()?;
        // Remove a stale socket left by an earlier run, which would make `bind` fail. Never remove
        // any other kind of file, which may hold somebody's data.
        if fs::symlink_metadata(path).is_ok_and(|metadata| metadata.file_type().is_socket()) {
            fs::remove_file(path)?;
        }
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.bind(&SockAddr::unix(path)?)?;
        if group.is_some() {
            std::os::unix::fs::chown(path, None, group)?;
        }
        if config.unixsocketperm != 0 {
            fs::set_permissions(path, Permissions::from_mode(config.unixsocketperm))?;
        }
        self.unix = Some((self.listen(socket, config.tcp_backlog)?, std::path::absolute(path)?));
        Ok(())
    }

    fn listen(&self, socket: Socket, backlog: u32) -> io::Result<Socket> {
        socket.set_nonblocking(true)?;
        socket.listen(backlog.try_into().unwrap_or(i32::MAX))?;
        self.registry.add_listener(&socket)?;
        Ok(socket)
    }

    pub fn close_all(&mut self) {
        self.tcp.clear();
        self.unix = None;
    }

    /// Accepts one waiting connection from any of the listeners.
    pub fn accept(&mut self, keepalive_s: u32) -> io::Result<Accepted> {
        if self.passed_keepalive_s != Some(keepalive_s) {
            let mut for_clients =
                self.tcp.iter().filter(|one| matches!(one.1, Service::Clients(_)));
            self.are_options_passed = false;
            for_clients.try_for_each(|(socket, _)| set_tcp_options(socket, keepalive_s))?;
            self.passed_keepalive_s = Some(keepalive_s);
        }
        let tcp = self.tcp.iter().map(|(socket, service)| (socket, *service));
        let sockets =
            tcp.chain(self.unix.iter().map(|unix| (&unix.0, Service::Clients(Transport::Plain))));
        let count = sockets.clone().count();
        for (socket, service) in sockets.cycle().skip(self.next).take(count) {
            self.next = (self.next + 1) % count;
            let result = loop {
                match socket.accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) {
                    Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                    result => break result,
                }
            };
            match result {
                Ok((socket, peer)) => {
                    let mut connection = Connection::new(socket, peer.as_socket());
                    connection.has_options =
                        self.are_options_passed && matches!(service, Service::Clients(_));
                    return self.secure(connection, service);
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        self.are_options_passed = true;
        Ok(Accepted::Drained)
    }

    fn secure(&self, mut connection: Connection, service: Service) -> io::Result<Accepted> {
        let session = match (service, &self.tls) {
            (Service::Clients(Transport::Tls), Some(context)) => Some(context.accept()?),
            (Service::Clients(Transport::Tls), None) => {
                return Err(io::Error::other("TLS is not configured"));
            }
            (Service::Links(Owner::Cluster), Some(context)) => context.accept_node().transpose()?,
            _ => None,
        };
        if let Some(session) = session {
            connection = connection.with_tls(session);
        }
        Ok(match service {
            Service::Clients(_) => Accepted::Connection(connection),
            Service::Links(owner) => Accepted::Link(owner, connection),
        })
    }
}

/// Resolves an address from the `bind` directive. As in Redis, a host that contains a colon is
/// IPv6, and a host name resolves to IPv4.
fn resolve(host: &str, port: u16) -> io::Result<SocketAddr> {
    let host = match host {
        "*" => "0.0.0.0",
        "::*" => "::",
        host => host,
    };
    let mut addresses = (host, port).to_socket_addrs()?;
    let address = addresses.find(|address| address.is_ipv6() == host.contains(':'));
    address.ok_or_else(|| io::Error::from_raw_os_error(libc::EADDRNOTAVAIL))
}
