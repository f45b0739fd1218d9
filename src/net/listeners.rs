//! The listening sockets.

use std::fs::{self, Permissions};
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use log::warn;
use socket2::{Domain, SockAddr, Socket, Type};

use super::connection::Connection;
use super::poller::Registry;

pub enum Accepted {
    Connection(Connection),
    /// No connection is waiting.
    Drained,
}

pub struct Listeners {
    registry: Registry,
    tcp: Vec<Socket>,
    unix: Option<(Socket, PathBuf)>,
    /// The listener to try first. It rotates, so that a flood on one does not starve the others.
    next: usize,
}

impl Listeners {
    pub fn new(registry: Registry) -> Self {
        Self { registry, tcp: Vec::new(), unix: None, next: 0 }
    }

    pub fn has_tcp(&self) -> bool {
        !self.tcp.is_empty()
    }

    /// Absolute, because the working directory may change.
    pub fn unix_path(&self) -> Option<&Path> {
        self.unix.as_ref().map(|unix| unix.1.as_path())
    }

    /// Replaces the TCP listeners. `addresses` are the words of the `bind` directive: one that
    /// starts with `-` is skipped if this machine does not have it. Port 0 means no TCP.
    pub fn listen_tcp(&mut self, addresses: &[String], port: u16, backlog: u32) -> io::Result<()> {
        self.tcp.clear();
        for word in addresses.iter().filter(|_| port != 0) {
            let host = word.strip_prefix('-').unwrap_or(word);
            let error =
                match resolve(host, port).and_then(|address| self.bind_tcp(address, backlog)) {
                    Ok(socket) => {
                        self.tcp.push(socket);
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
                self.tcp.clear();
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

    /// A `mode` of 0 leaves the socket's permissions to the umask.
    pub fn listen_unix(&mut self, path: &Path, mode: u32, backlog: u32) -> io::Result<()> {
        // A socket left by an earlier run is in the way. Any other file is somebody's data.
        if fs::symlink_metadata(path).is_ok_and(|metadata| metadata.file_type().is_socket()) {
            fs::remove_file(path)?;
        }
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.bind(&SockAddr::unix(path)?)?;
        if mode != 0 {
            fs::set_permissions(path, Permissions::from_mode(mode))?;
        }
        self.unix = Some((self.listen(socket, backlog)?, std::path::absolute(path)?));
        Ok(())
    }

    fn listen(&self, socket: Socket, backlog: u32) -> io::Result<Socket> {
        socket.set_nonblocking(true)?;
        socket.listen(backlog.try_into().unwrap_or(i32::MAX))?;
        self.registry.add_listener(&socket)?;
        Ok(socket)
    }

    pub fn close(&mut self) {
        self.tcp.clear();
        self.unix = None;
    }

    /// Takes one waiting connection from any listener.
    pub fn accept(&mut self) -> io::Result<Accepted> {
        let sockets = self.tcp.iter().chain(self.unix.iter().map(|unix| &unix.0));
        let count = sockets.clone().count();
        for socket in sockets.cycle().skip(self.next).take(count) {
            self.next = (self.next + 1) % count;
            let result = loop {
                match socket.accept() {
                    Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                    result => break result,
                }
            };
            match result {
                Ok((socket, peer)) => {
                    return Ok(Accepted::Connection(Connection::new(socket, peer.as_socket())));
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        Ok(Accepted::Drained)
    }
}

/// As in Redis, a host is IPv6 if it has a colon in it, and a name resolves to IPv4.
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
