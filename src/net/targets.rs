//! Connections to the target servers of `MIGRATE`. Unlike Herald's other connections, they block.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use super::tls::TlsClient;

const MAX_CACHED: usize = 64;
const MAX_IDLE_TIME: Duration = Duration::from_secs(10);
const MAX_LINE_LEN: u64 = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    /// Resolves the host to socket addresses. The lookup runs on another thread, because the
    /// system's resolver has no timeout parameter.
    fn resolve(&self, timeout: Duration) -> io::Result<Vec<SocketAddr>> {
        if let Ok(ip) = self.host.parse() {
            return Ok(vec![SocketAddr::new(ip, self.port)]);
        }
        let (name, (sender, receiver)) = ((self.host.clone(), self.port), mpsc::channel());
        thread::Builder::new().spawn(move || sender.send(name.to_socket_addrs()))?;
        Ok(receiver.recv_timeout(timeout).map_err(|_| ErrorKind::TimedOut)??.collect())
    }
}

trait Stream: Read + Write {}
impl<T: Read + Write> Stream for T {}

pub struct Target {
    address: Address,
    socket: TcpStream,
    /// The stream to read and write: `socket` itself, or a TLS session on top of `socket`.
    stream: BufReader<Box<dyn Stream>>,
    /// The database that is selected on the target server, or `None` if unknown.
    pub db: Option<i64>,
}

impl Target {
    pub fn connect(
        address: Address,
        timeout: Duration,
        tls: Option<&TlsClient>,
    ) -> io::Result<Self> {
        let started = Instant::now();
        let connect = |candidate| {
            TcpStream::connect_timeout(candidate, timeout.saturating_sub(started.elapsed())).ok()
        };
        let stream = address.resolve(timeout)?.iter().find_map(connect);
        let socket = stream.ok_or(ErrorKind::NotConnected)?;
        socket.set_nodelay(true)?;
        let (plain, peer) = (socket.try_clone()?, socket.peer_addr()?.ip());
        let stream: Box<dyn Stream> = match tls {
            Some(tls) => Box::new(rustls::StreamOwned::new(tls.handshake_with(peer)?, plain)),
            None => Box::new(plain),
        };
        Ok(Self { address, socket, stream: BufReader::new(stream), db: None })
    }

    /// Sends all of `bytes`. `timeout` limits each wait for the peer, both in this call and in
    /// later calls to [`read_line`](Self::read_line).
    pub fn send(&mut self, bytes: &[u8], timeout: Duration) -> io::Result<()> {
        self.socket.set_write_timeout(Some(timeout))?;
        self.socket.set_read_timeout(Some(timeout))?;
        self.stream.get_mut().write_all(bytes)?;
        self.stream.get_mut().flush()
    }

    /// Reads one reply line, and returns the line without its CRLF.
    pub fn read_line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        self.stream.by_ref().take(MAX_LINE_LEN).read_until(b'\n', &mut line)?;
        Ok(line.strip_suffix(b"\r\n").ok_or(ErrorKind::UnexpectedEof)?.to_vec())
    }
}

/// A cache of connections for later `MIGRATE` calls. Each connection is stored with the time of its
/// last use, least recently used first.
#[derive(Default)]
pub struct Targets(Vec<(Target, Instant)>);

impl Targets {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn take(&mut self, address: &Address) -> Option<Target> {
        let index = self.0.iter().position(|(target, _)| target.address == *address)?;
        Some(self.0.remove(index).0)
    }

    pub fn keep(&mut self, target: Target, now: Instant) {
        if self.0.len() == MAX_CACHED {
            self.0.remove(0);
        }
        self.0.push((target, now));
    }

    pub fn close_idle(&mut self, now: Instant) {
        self.0.retain(|&(_, last_used)| now - last_used <= MAX_IDLE_TIME);
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_connection_is_kept_for_ten_idle_seconds() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let address = Address { host: "localhost".into(), port };
        let (mut targets, start) = (Targets::default(), Instant::now());
        targets.keep(Target::connect(address, Duration::from_secs(10), None).unwrap(), start);
        targets.close_idle(start + Duration::from_secs(10));
        assert_eq!(targets.len(), 1);
        targets.close_idle(start + Duration::from_secs(11));
        assert_eq!(targets.len(), 0);
    }
}
