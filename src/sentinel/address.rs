//! The host and port of a monitored server or of another sentinel.

use std::fmt;
use std::net::IpAddr;
use std::rc::Rc;

use super::parse;

const MAX_NAME_LEN: usize = 255;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Host {
    Ip(IpAddr),
    Name(Rc<str>),
}

impl Host {
    pub fn parse(text: &[u8]) -> Option<Self> {
        if let Some(ip) = parse(text) {
            return Some(Self::Ip(ip));
        }
        let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._:%".contains(byte);
        let is_name = (1..=MAX_NAME_LEN).contains(&text.len()) && text.iter().all(is_allowed);
        is_name.then(|| Self::Name(String::from_utf8_lossy(text).into()))
    }

    pub(super) fn name(&self) -> Option<&Rc<str>> {
        match self {
            Self::Ip(_) => None,
            Self::Name(name) => Some(name),
        }
    }
}

impl fmt::Display for Host {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Ip(ip) => ip.fmt(formatter),
            Self::Name(name) => name.fmt(formatter),
        }
    }
}

/// A host and port. `==` compares them as written, while `Names::is_same` also matches a host name
/// with the IP that it resolves to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub host: Host,
    pub port: u16,
}

impl Address {
    pub fn parse(host: &[u8], port: &[u8]) -> Option<Self> {
        Some(Self { host: Host::parse(host)?, port: parse(port)? })
    }

    /// Formats the address as `host:port`, which Sentinel uses as a replica's name.
    pub(super) fn as_name(&self) -> String {
        match &self.host {
            Host::Ip(IpAddr::V6(ip)) => format!("[{ip}]:{}", self.port),
            host => format!("{host}:{}", self.port),
        }
    }
}

/// Formats the address as `host port`, the form used in events and config directives.
impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{} {}", self.host, self.port)
    }
}
