//! One client connection to the server. The socket is non-blocking, so every wait is a busy loop
//! with a deadline.

use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustls::{ClientConfig, ClientConnection};
use socket2::{Domain, Socket, Type};

use crate::checker::Checker;
use crate::deadline::Deadline;
use crate::dialect::Dialect;
use crate::{resp, tls};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const REPLY_BUFFER_BYTES: usize = 4096;
const NAMES_PER_COMMAND: usize = 500;

pub struct Connection {
    socket: Socket,
    tls: Option<Box<ClientConnection>>,
    pub dialect: Dialect,
}

impl Connection {
    pub fn open(address: SocketAddr) -> Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket
            .connect_timeout(&address.into(), CONNECT_TIMEOUT)
            .with_context(|| format!("cannot connect to {address}"))?;
        socket.set_nonblocking(true)?;
        socket.set_tcp_nodelay(true)?;
        // A zero linger time closes with a TCP reset, which leaves no socket in `TIME_WAIT`.
        // Otherwise a few runs would use up the ephemeral ports.
        socket.set_linger(Some(Duration::ZERO))?;
        Ok(Self { socket, tls: None, dialect: Dialect::Resp })
    }

    pub fn start_tls(&mut self, config: &Arc<ClientConfig>, ip: IpAddr) -> Result<()> {
        let mut session = ClientConnection::new(Arc::clone(config), ip.into())?;
        let deadline = Deadline::waiting_for("a TLS handshake");
        while session.is_handshaking() {
            deadline.check()?;
            match session.complete_io(&mut self.socket) {
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error.into()),
                _ => {}
            }
        }
        self.tls = Some(session.into());
        Ok(())
    }

    /// Answers the `PING` that NATS sends about two seconds after a connection is made, so that it does
    /// not come between messages.
    pub fn settle(&mut self) -> Result<()> {
        if self.dialect == Dialect::Nats {
            self.receive(b"PING\r\n")?;
            self.send(b"PONG\r\n")?;
        }
        Ok(())
    }

    /// Drops input until `mark` has come.
    pub fn skip_to(&mut self, mark: &[u8]) -> Result<()> {
        let deadline = Deadline::waiting_for("a reply");
        let (mut buffer, mut skipped) = ([0; REPLY_BUFFER_BYTES], Vec::new());
        while memchr::memmem::find(&skipped, mark).is_none() {
            deadline.check()?;
            skipped.extend_from_slice(self.read_available(&mut buffer)?);
        }
        Ok(())
    }

    pub fn limit_receive_buffer(&self, bytes: usize) -> Result<()> {
        Ok(self.socket.set_recv_buffer_size(bytes)?)
    }

    pub fn send(&mut self, mut bytes: &[u8]) -> Result<()> {
        let deadline = Deadline::waiting_for("the server to read a request");
        while !bytes.is_empty() {
            deadline.check()?;
            let written = match &mut self.tls {
                Some(session) => tls::write(session, &mut self.socket, bytes),
                None => self.socket.write(bytes),
            };
            match written {
                Ok(written) => bytes = &bytes[written..],
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error).context("cannot write to the server"),
            }
        }
        Ok(())
    }

    /// Reads the bytes that have already arrived, without waiting. The result may be empty.
    pub fn read_available<'a>(&mut self, buffer: &'a mut [u8]) -> Result<&'a [u8]> {
        let received = match &mut self.tls {
            Some(session) => tls::read(session, &mut self.socket, buffer),
            None => self.socket.read(buffer),
        };
        match received {
            Ok(0) => bail!("the server closed the connection"),
            Ok(length) => Ok(&buffer[..length]),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(&[]),
            Err(error) => Err(error).context("cannot read from the server"),
        }
    }

    /// Waits for the bytes in `expected`, and fails if anything else arrives.
    pub fn receive(&mut self, expected: &[u8]) -> Result<()> {
        let deadline = Deadline::waiting_for("a reply");
        let mut buffer = [0; REPLY_BUFFER_BYTES];
        let mut checker = Checker::new(expected);
        while !checker.is_complete() {
            deadline.check()?;
            checker.accept(self.read_available(&mut buffer)?)?;
        }
        Ok(())
    }

    /// Waits for `length` bytes and returns them unchecked.
    pub fn receive_any(&mut self, length: usize) -> Result<Vec<u8>> {
        let deadline = Deadline::waiting_for("a reply");
        let (mut bytes, mut filled) = (vec![0; length], 0);
        while filled < length {
            deadline.check()?;
            filled += self.read_available(&mut bytes[filled..])?.len();
        }
        Ok(bytes)
    }

    /// Runs a command that replies with a bulk string, such as `INFO`, and returns the string.
    pub fn query(&mut self, command: &[&[u8]]) -> Result<String> {
        self.send(&resp::array(command))?;
        self.receive_bulk(REPLY_BUFFER_BYTES)
    }

    /// Runs a command that replies with an array of `count` short bulk strings, and returns them.
    pub fn query_list(&mut self, command: &[&[u8]], count: usize) -> Result<Vec<String>> {
        self.send(&resp::array(command))?;
        let header = format!("*{count}\r\n");
        ensure!(
            self.receive_any(header.len())? == header.as_bytes(),
            "the reply is not {count} strings"
        );
        // Read one byte at a time, so that reading one string never consumes the start of the next.
        (0..count).map(|_| self.receive_bulk(1)).collect()
    }

    fn receive_bulk(&mut self, bytes_per_read: usize) -> Result<String> {
        let deadline = Deadline::waiting_for("a reply");
        let mut buffer = vec![0; bytes_per_read];
        let mut reply = Vec::new();
        loop {
            deadline.check()?;
            reply.extend_from_slice(self.read_available(&mut buffer)?);
            if let Some(text) = resp::read_bulk(&reply)? {
                return Ok(String::from_utf8_lossy(text).into_owned());
            }
        }
    }

    /// Subscribes a connection that has no subscriptions yet to `names`, and checks the
    /// confirmations. `command` is `subscribe` or `psubscribe`.
    pub fn subscribe(&mut self, command: &str, names: &[String]) -> Result<()> {
        self.subscribe_further(command, names, 0)
    }

    /// Like [`subscribe`](Self::subscribe), for a connection that already has `subscriptions`
    /// subscriptions. The count is needed to predict the confirmations.
    pub fn subscribe_further(
        &mut self,
        command: &str,
        names: &[String],
        mut subscriptions: usize,
    ) -> Result<()> {
        for names in names.chunks(NAMES_PER_COMMAND) {
            let mut words = vec![command.as_bytes()];
            let mut confirmations = Vec::new();
            for name in names {
                subscriptions += 1;
                words.push(name.as_bytes());
                resp::write_confirmation(&mut confirmations, command, name, subscriptions);
            }
            self.send(&resp::array(&words))?;
            self.receive(&confirmations).context("while subscribing")?;
        }
        Ok(())
    }

    /// Checks that the server has no further output for this subscriber, by sending `PING`. Any
    /// extra message would arrive before the pong.
    pub fn check_silence(&mut self) -> Result<()> {
        let (ping, pong) = self.dialect.ping(true);
        self.send(&ping)?;
        self.receive(&pong).context("after the last message")
    }
}

impl AsRawFd for Connection {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}
