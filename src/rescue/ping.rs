//! `--ping`: a health check that finds the server, and logs in, from the server's own configuration.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::IpAddr;
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use super::shown;
use crate::config::{self, Config, Sources};
use crate::net::{Address, Target, TlsClient};
use crate::resp::write_command;

const TIME_LIMIT: Duration = Duration::from_secs(5);
const MAX_REPLY_LEN: u64 = 4096;

enum Connection {
    Tcp(Target),
    Unix(BufReader<UnixStream>),
}

/// Succeeds if the server answers `PONG` within [`TIME_LIMIT`].
pub fn ping(sources: &Sources) -> Result<(), String> {
    let config = config::load(sources).map_err(|problems| {
        problems.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n")
    })?;
    // One limit covers connecting, the TLS handshake and every reply.
    let (sender, receiver) = mpsc::channel();
    let asking = thread::Builder::new().spawn(move || sender.send(ask(&config)));
    asking.map_err(|error| error.to_string())?;
    let late = || format!("The server did not answer within {} seconds", TIME_LIMIT.as_secs());
    receiver.recv_timeout(TIME_LIMIT).map_err(|_| late())?
}

fn ask(config: &Config) -> Result<(), String> {
    let mut connection = connect(config)?;
    let mut call = |name: &[u8], arguments: &[&[u8]]| {
        let mut request = Vec::new();
        write_command(&mut request, [current_name(name, config)].iter().chain(arguments));
        connection.call(&request).map_err(|error| format!("The server did not answer: {error}"))
    };
    let mut login =
        default_password(config).map(|password| call(b"AUTH", &[password])).transpose()?;
    let mut reply = call(b"PING", &[])?;
    if let Some(password) = config.masterauth.as_ref().filter(|_| is_refusal(&reply)) {
        let user = if config.masteruser.is_empty() { &b"default"[..] } else { &config.masteruser };
        login = Some(call(b"AUTH", &[user, password])?);
        reply = call(b"PING", &[])?;
    }
    if reply == b"+PONG" {
        return Ok(());
    }
    let advice = " (give --requirepass, or --masteruser and --masterauth, to log in with)";
    let advice = if is_refusal(&reply) { advice } else { "" };
    let refusal = login.filter(|login| login.starts_with(b"-WRONGPASS") && is_refusal(&reply));
    Err(format!("The server answered: {}{advice}", printable(&refusal.unwrap_or(reply))))
}

fn is_refusal(reply: &[u8]) -> bool {
    reply.starts_with(b"-NOAUTH") || reply.starts_with(b"-NOPERM")
}

fn printable(reply: &[u8]) -> String {
    String::from_utf8_lossy(reply.strip_prefix(b"-").unwrap_or(reply))
        .replace(char::is_control, " ")
}

/// The command's name after `rename-command`.
fn current_name<'a>(name: &'a [u8], config: &'a Config) -> &'a [u8] {
    config.renamed_commands.iter().fold(name, |name, rename| {
        if rename.from.eq_ignore_ascii_case(name) { &rename.to } else { name }
    })
}

/// A `user default` line replaces `requirepass`, so its password comes first.
fn default_password(config: &Config) -> Option<&[u8]> {
    let lines = config.users.iter().filter(|user| user.name == b"default");
    let password =
        lines.flat_map(|user| &user.rules).rev().find_map(|rule| rule.strip_prefix(b">"));
    password.or(config.requirepass.as_deref())
}

/// Connects to the first that is open of the plain port, the Unix socket and the TLS port.
fn connect(config: &Config) -> Result<Connection, String> {
    let mut tried = Vec::new();
    if let Some(target) = connect_to_port(config, config.port, None, &mut tried) {
        return Ok(Connection::Tcp(target));
    }
    if let Some(path) = config.unixsocket.as_ref().map(|path| config.dir.join(path)) {
        match UnixStream::connect(&path) {
            Ok(stream) => return Ok(Connection::Unix(BufReader::new(stream))),
            Err(error) => tried.push(format!("{} ({error})", shown(&path))),
        }
    }
    let tls = (config.tls_port != 0).then(|| TlsClient::new(config, true)).transpose()?;
    match connect_to_port(config, config.tls_port, tls.as_ref(), &mut tried) {
        Some(target) => Ok(Connection::Tcp(target)),
        None if tried.is_empty() => Err("The configuration has no port and no Unix socket".into()),
        None => Err(format!("Could not connect to {}", tried.join(" or "))),
    }
}

fn connect_to_port(
    config: &Config,
    port: u16,
    tls: Option<&TlsClient>,
    tried: &mut Vec<String>,
) -> Option<Target> {
    hosts(&config.bind).into_iter().filter(|_| port != 0).find_map(|host| {
        tried.push(format!("{host} port {port}"));
        Target::connect(Address { host: host.into(), port }, TIME_LIMIT, tls).ok()
    })
}

/// Where a server with this `bind` can be reached. Loopback comes first, because of protected mode.
fn hosts(bind: &[String]) -> Vec<&str> {
    let host = |word| match word {
        "*" | "0.0.0.0" => "127.0.0.1",
        "::*" | "::" => "::1",
        host => host,
    };
    let mut hosts: Vec<_> =
        bind.iter().map(|word| host(word.strip_prefix('-').unwrap_or(word))).collect();
    hosts.sort_by_key(|host| !host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback()));
    hosts
}

impl Connection {
    /// Returns the first line of the reply.
    fn call(&mut self, request: &[u8]) -> io::Result<Vec<u8>> {
        match self {
            Self::Tcp(target) => target.send(request, TIME_LIMIT).and_then(|()| target.read_line()),
            Self::Unix(stream) => {
                stream.get_mut().write_all(request)?;
                let mut line = Vec::new();
                stream.take(MAX_REPLY_LEN).read_until(b'\n', &mut line)?;
                Ok(line.strip_suffix(b"\r\n").ok_or(io::ErrorKind::UnexpectedEof)?.to_vec())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_is_reached_through_loopback_and_loopback_comes_first() {
        let bind = ["10.0.0.1", "-::*", "*"].map(String::from);
        assert_eq!(hosts(&bind), ["::1", "127.0.0.1", "10.0.0.1"]);
    }
}
