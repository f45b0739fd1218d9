//! A non-blocking TCP, TLS or Unix socket, and whether it is known to be readable or writable.

use std::io::{self, IoSlice, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use log::warn;
use socket2::{Domain, Socket, TcpKeepalive, Type};

use super::output::Output;
use super::poller::{Readiness, Registry};
use super::sendfile::SendfileBuffer;
use super::tls::Session;
use crate::config::CertificateField;
use crate::os::tcp::{self, TcpInfo};

pub enum Received {
    /// This many bytes were read into the buffer. Over TLS the count can be zero, if only handshake
    /// data or part of a record arrived.
    Bytes(usize),
    Nothing,
    EndOfStream,
}

/// Whether the socket has room for a write, and whether the poller is watching for room. The poller
/// watches only after the socket has filled, because a Unix socket would otherwise wake the event
/// loop every time that the peer reads.
#[derive(Clone, Copy, PartialEq, Eq)]
enum WriteState {
    /// The socket has room, and the poller is not watching for writability.
    Unwatched,
    /// The socket is full or still connecting. Writes wait for a writable event.
    Full,
    /// The socket has room again. The poller keeps watching until the output buffer is empty.
    Watched,
}

pub struct Connection {
    /// `None` for an internal client, such as the client that replays the AOF.
    socket: Option<Socket>,
    /// The peer's TCP address. `None` for a Unix socket or an internal client.
    peer: Option<SocketAddr>,
    readable: bool,
    /// Whether the poller has reported end of stream, an error or TCP urgent data. After that, a
    /// read that does not fill the buffer no longer proves that the socket has nothing left.
    has_eof_or_urgent_data: bool,
    write_state: WriteState,
    /// Whether TCP probes the peer every second, whatever `set_keepalive` is asked for.
    is_probed_closely: bool,
    /// The socket came from its listener with the options that `register` would set.
    pub(super) has_options: bool,
    tls: Option<Box<Session>>,
}

impl Connection {
    pub(super) fn new(socket: Socket, peer: Option<SocketAddr>) -> Self {
        Self { socket: Some(socket), peer, ..Self::detached() }
    }

    pub(super) fn with_tls(self, session: Session) -> Self {
        Self { tls: Some(Box::new(session)), ..self }
    }

    /// Starts a non-blocking connect to `peer`, from the local IP address `source` if one is given.
    pub(super) fn dial(peer: SocketAddr, source: &str) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(peer), Type::STREAM.nonblocking(), None)?;
        // As in Redis, if the source address cannot be bound, connect without it.
        if let Ok(ip) = source.parse::<IpAddr>() {
            let _ = socket.bind(&SocketAddr::new(ip, 0).into());
        }
        match socket.connect(&peer.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
            _ => Ok(Self::new(socket, Some(peer))),
        }
    }

    /// Whether the non-blocking connect has completed. Returns the error if connecting failed.
    pub(super) fn is_connected(&self) -> io::Result<bool> {
        let socket = attached(&self.socket)?;
        socket.take_error()?.map_or_else(|| Ok(socket.peer_addr().is_ok()), Err)
    }

    /// Creates a Unix socket pair. Returns one end as a `Connection`, and the other end as a
    /// blocking stream, such as a forked child writes a snapshot to.
    pub fn pair() -> io::Result<(Self, UnixStream)> {
        let (own, other) = UnixStream::pair()?;
        Ok((Self::new(own.into(), None), other))
    }

    /// A connection with no socket, for an internal client.
    pub fn detached() -> Self {
        let write_state = WriteState::Unwatched;
        Self {
            socket: None,
            peer: None,
            readable: false,
            has_eof_or_urgent_data: false,
            write_state,
            is_probed_closely: false,
            has_options: false,
            tls: None,
        }
    }

    pub fn close(self, registry: &Registry) {
        let Some(socket) = &self.socket else { return };
        if let Some(mut session) = self.tls {
            session.close(&mut Sender(socket));
        }
        registry.remove(socket);
    }

    pub fn unregister(&self, registry: &Registry) {
        if let Some(socket) = &self.socket {
            registry.remove(socket);
        }
    }

    /// Sets the socket's options, and registers the socket with the poller. Events for the socket
    /// are reported with `token`.
    pub fn register(&self, registry: &Registry, token: usize, keepalive_s: u32) -> io::Result<()> {
        let socket = attached(&self.socket)?;
        super::descriptors::leave_room_for_files(socket.as_raw_fd())?;
        if !self.has_options {
            socket.set_nonblocking(true)?;
            if self.peer.is_some() {
                set_tcp_options(socket, keepalive_s)?;
            }
        }
        registry.add(socket, token)
    }

    /// Has TCP probe the peer after this many idle seconds. Does nothing if that is zero.
    pub fn set_keepalive(&self, keepalive_s: u32) -> io::Result<()> {
        if self.peer.is_some() && keepalive_s > 0 && !self.is_probed_closely {
            attached(&self.socket)?.set_tcp_keepalive(&keepalive_after(keepalive_s))?;
        }
        Ok(())
    }

    /// From now on, has TCP probe an idle peer every second, and reset the connection once the peer's host
    /// has not answered for `patience`.
    pub fn probe_closely(&mut self, patience: Duration) {
        const INTERVAL: Duration = Duration::from_secs(1);
        if self.peer.is_some() && !std::mem::replace(&mut self.is_probed_closely, true) {
            let keepalive = TcpKeepalive::new()
                .with_time(INTERVAL)
                .with_interval(INTERVAL)
                .with_retries(patience.as_secs() as u32);
            let _ = attached(&self.socket).and_then(|socket| socket.set_tcp_keepalive(&keepalive));
        }
    }

    /// How long ago the peer's host last sent a TCP segment. `None` for a Unix socket.
    pub fn silence(&self) -> Option<Duration> {
        Some(self.tcp_info()?.silence())
    }

    fn tcp_info(&self) -> Option<TcpInfo> {
        TcpInfo::of(self.socket.as_ref()?.as_fd()).ok()
    }

    /// Whether the peer's host has left retransmissions unanswered for this long.
    pub fn has_ignored_for(&self, time: Duration) -> bool {
        self.tcp_info().is_some_and(|info| info.is_unanswered() && info.silence() >= time)
    }

    /// Whether the peer has closed a TCP connection, even if that has not been read yet.
    pub fn has_peer_closed(&self) -> bool {
        self.tcp_info().is_some_and(|info| !info.is_established())
    }

    /// An upper bound on the written bytes that have not reached the peer's host. `None` if the
    /// connection has been reset.
    pub fn unacknowledged_len(&self) -> Option<usize> {
        let encrypted = if self.has_unsent() { self.memory_usage() } else { 0 };
        match self.tcp_info() {
            None => Some(encrypted),
            Some(info) if info.is_reset() => None,
            Some(_) => {
                Some(encrypted + tcp::unacknowledged_len(self.socket.as_ref()?.as_fd()).ok()?)
            }
        }
    }

    /// Makes the socket count as full once a little waits in it. The kernel otherwise takes megabytes
    /// for a peer that has stopped reading.
    pub fn keep_send_queue_short(&self) {
        const MAX_UNSENT_LEN: u32 = 128 * 1024;
        let _ =
            attached(&self.socket).and_then(|socket| socket.set_tcp_notsent_lowat(MAX_UNSENT_LEN));
    }

    /// Closes a rejected connection, after one attempt to send the error `reply`. A TLS connection
    /// gets no reply, because sending one would need a handshake.
    pub fn refuse(self, reply: &[u8]) {
        if let (Some(socket), None) = (&self.socket, &self.tls) {
            let _ = socket.send_with_flags(reply, libc::MSG_DONTWAIT);
        }
    }

    /// Turns `TCP_NODELAY` off, so that TCP can combine small writes.
    pub fn allow_delay(&self) {
        let _ = attached(&self.socket).and_then(|socket| socket.set_tcp_nodelay(false));
    }

    pub fn set_ready(&mut self, readiness: Readiness) {
        self.readable |= readiness.is_readable;
        self.has_eof_or_urgent_data |= readiness.has_eof_or_urgent_data;
        if readiness.is_writable && self.write_state == WriteState::Full {
            self.write_state = WriteState::Watched;
        }
    }

    pub fn is_readable(&self) -> bool {
        self.readable
    }

    pub fn is_writable(&self) -> bool {
        self.write_state != WriteState::Full
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|session| session.is_handshaking())
    }

    /// The values of `field` in the peer's TLS certificate, once the handshake has ended.
    pub fn certificate_names(&self, field: CertificateField) -> Vec<Vec<u8>> {
        self.tls.as_ref().map(|session| session.peer_names(field)).unwrap_or_default()
    }

    /// Whether TLS has encrypted records waiting to be sent. A read can produce such records too,
    /// for example during the handshake.
    pub fn has_unsent(&self) -> bool {
        self.tls.as_ref().is_some_and(|session| session.has_unsent())
    }

    pub fn memory_usage(&self) -> usize {
        self.tls.as_ref().map_or(0, |session| session.memory_usage())
    }

    /// Reads once from the socket, and puts the plaintext at the start of `buffer`. `buffer` must
    /// be longer than the 64 KiB of headroom that TLS decryption needs.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<Received> {
        let Some(mut session) = self.tls.take() else { return self.read_socket(buffer) };
        let received = self.read_tls(&mut session, buffer);
        self.tls = Some(session);
        received
    }

    fn read_tls(&mut self, session: &mut Session, buffer: &mut [u8]) -> io::Result<Received> {
        if session.has_ended() {
            return Ok(Received::EndOfStream);
        }
        let len = match self.read_socket(&mut buffer[Session::HEADROOM..])? {
            Received::Bytes(len) => len,
            other => return Ok(other),
        };
        let len = session.decrypt(&mut buffer[..Session::HEADROOM + len]).inspect_err(|error| {
            if session.is_handshaking() && session.was_accepted() {
                warn!("Error accepting a client connection: {error} (addr={})", self.peer_name());
            }
        })?;
        // If `close_notify` arrived with these bytes, no further poll event will report it. Stay
        // readable, so that the next read returns end of stream.
        self.readable |= session.has_ended();
        Ok(Received::Bytes(len))
    }

    fn read_socket(&mut self, buffer: &mut [u8]) -> io::Result<Received> {
        match attached(&self.socket)?.read(buffer) {
            Ok(0) => Ok(Received::EndOfStream),
            Ok(len) => {
                // A short read means that the socket is drained, which saves a read that would
                // return `EAGAIN`. The exception is a read that stopped at end of stream or urgent
                // data: no second event would report those, so keep reading.
                self.readable = len == buffer.len() || self.has_eof_or_urgent_data;
                Ok(Received::Bytes(len))
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                self.readable = false;
                Ok(Received::Nothing)
            }
            Err(error) => Err(error),
        }
    }

    /// Sends as much of `output` as one event loop iteration allows, and returns the number of
    /// bytes sent. `is_last` means that the connection will close once `output` is empty.
    pub fn write(
        &mut self,
        output: &mut Output,
        is_last: bool,
        sendfile: Option<&mut SendfileBuffer>,
        registry: &Registry,
        token: usize,
    ) -> io::Result<usize> {
        let (len, is_full) = match &mut self.tls {
            None if output.is_empty() => (0, false),
            None => self.write_plain(output, sendfile)?,
            Some(session) => {
                let mut sender = Sender(attached(&self.socket)?);
                match session.write(output, is_last, &mut sender) {
                    Ok(len) => (len, session.has_unsent()),
                    Err(error) => {
                        if error.kind() == io::ErrorKind::QuotaExceeded {
                            warn!("Closing the TLS connection with {}: {error}.", self.peer_name());
                        }
                        return Err(error);
                    }
                }
            }
        };
        self.watch_for_room(is_full, output, registry, token).map(|()| len)
    }

    /// Sends as much of `output` as the socket takes now, just before the connection is closed.
    pub fn write_last(&mut self, output: &mut Output) {
        while !output.is_empty() {
            let sent = match (&mut self.tls, &self.socket) {
                (Some(session), Some(socket)) => session.write(output, true, &mut Sender(socket)),
                _ => self.write_plain(output, None).map(|(len, _)| len),
            };
            if !matches!(sent, Ok(1..)) {
                break;
            }
        }
    }

    /// The socket, if the caller may send on it directly. The caller must then pass the result to
    /// [`finish_send`](Self::finish_send).
    #[inline]
    pub fn plain_socket(&self) -> Option<BorrowedFd<'_>> {
        self.socket.as_ref().filter(|_| self.tls.is_none() && self.is_writable()).map(AsFd::as_fd)
    }

    /// Does the rest of [`write`](Self::write), after an attempt to send all of `output`.
    #[inline]
    pub fn finish_send(
        &mut self,
        output: &mut Output,
        result: io::Result<usize>,
        registry: &Registry,
        token: usize,
    ) -> io::Result<usize> {
        let len = sent_len(result)?;
        output.advance(len);
        self.watch_for_room(!output.is_empty(), output, registry, token).map(|()| len)
    }

    #[inline]
    fn watch_for_room(
        &mut self,
        is_full: bool,
        output: &Output,
        registry: &Registry,
        token: usize,
    ) -> io::Result<()> {
        if is_full {
            // Re-register on every short write, so that the edge-triggered poller reports a
            // writable event even if the socket was not quite full.
            self.wait_until_writable(registry, token)?;
        } else if output.is_empty() && self.write_state == WriteState::Watched {
            registry.watch_writable(attached(&self.socket)?, token, false)?;
            self.write_state = WriteState::Unwatched;
        }
        Ok(())
    }

    /// Marks the socket as full, and asks the poller for an event when the socket is writable.
    pub(super) fn wait_until_writable(
        &mut self,
        registry: &Registry,
        token: usize,
    ) -> io::Result<()> {
        self.write_state = WriteState::Full;
        registry.watch_writable(attached(&self.socket)?, token, true)
    }

    /// Writes without TLS, in one system call. Returns the number of bytes sent, and whether the
    /// socket is now full.
    fn write_plain(
        &self,
        output: &mut Output,
        sendfile: Option<&mut SendfileBuffer>,
    ) -> io::Result<(usize, bool)> {
        let socket = attached(&self.socket)?;
        let (offered, result) = match sendfile.and_then(|sendfile| sendfile.send(output, socket)) {
            Some(result) => (output.len(), result),
            None => output.write_front(&mut Sender(socket)),
        };
        let len = sent_len(result)?;
        output.advance(len);
        Ok((len, len < offered))
    }

    pub fn descriptor(&self) -> RawFd {
        self.socket.as_ref().map_or(-1, Socket::as_raw_fd)
    }

    pub fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    pub fn is_unix(&self) -> bool {
        self.peer.is_none()
    }

    /// Whether the peer connected over loopback or a Unix socket.
    pub fn is_local(&self) -> bool {
        self.peer.is_none_or(|peer| peer.ip().is_loopback())
    }

    pub fn peer_ip(&self) -> Option<IpAddr> {
        self.peer.map(|peer| peer.ip())
    }

    pub fn local_ip(&self) -> Option<IpAddr> {
        Some(self.socket.as_ref()?.local_addr().ok()?.as_socket()?.ip())
    }

    /// The peer's address as `CLIENT LIST` shows it: `ip:port`, `[ip]:port` for IPv6, or `path:0`
    /// for a Unix socket.
    pub fn peer_name(&self) -> String {
        self.peer.map_or_else(|| self.local_name(), |peer| peer.to_string())
    }

    pub fn local_name(&self) -> String {
        let address = attached(&self.socket).and_then(Socket::local_addr).ok();
        let name = address.and_then(|address| match address.as_pathname() {
            Some(path) => Some(format!("{}:0", path.display())),
            None => Some(address.as_socket()?.to_string()),
        });
        name.unwrap_or_else(|| "?:0".into())
    }
}

/// Sets the options of a TCP connection. A listener passes them on to the connections that it gets later.
pub(super) fn set_tcp_options(socket: &Socket, keepalive_s: u32) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    match keepalive_s {
        0 => socket.set_keepalive(false),
        _ => socket.set_tcp_keepalive(&keepalive_after(keepalive_s)),
    }
}

fn keepalive_after(idle_s: u32) -> TcpKeepalive {
    // Linux rejects a keepalive idle time above 32,767 seconds.
    let idle_s = u64::from(idle_s).min(32_767);
    TcpKeepalive::new()
        .with_time(Duration::from_secs(idle_s))
        .with_interval(Duration::from_secs((idle_s / 3).max(1)))
        .with_retries(3)
}

/// How many bytes a send has taken. A full socket is no error.
#[inline]
fn sent_len(result: io::Result<usize>) -> io::Result<usize> {
    result.or_else(|error| match error.kind() {
        io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted => Ok(0),
        _ => Err(error),
    })
}

#[inline]
fn attached(socket: &Option<Socket>) -> io::Result<&Socket> {
    socket.as_ref().ok_or_else(|| io::ErrorKind::NotConnected.into())
}

/// Writes to a socket with `send` and `sendmsg`. These are cheaper than `write` and `writev`, which
/// go through the kernel's file layer.
struct Sender<'a>(&'a Socket);

impl Write for Sender<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.send(bytes)
    }

    fn write_vectored(&mut self, parts: &[IoSlice]) -> io::Result<usize> {
        self.0.send_vectored(parts)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
