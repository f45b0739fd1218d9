//! A server under test, either launched by the benchmark or already running, and its measurements.

use std::net::SocketAddr;
use std::path::Path;
use std::str::FromStr;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::connection::Connection;
use crate::deadline::Deadline;
use crate::dialect::Dialect;
use crate::endpoint::Endpoint;
use crate::process::Process;
use crate::{resp, sys};

const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// Each product with its version field in `INFO`, in the order to try. Redis comes last, because
/// Herald and Valkey also report a `redis_version`.
const VERSION_FIELDS: [(&str, &str); 3] =
    [("Herald", "herald_version"), ("Valkey", "valkey_version"), ("Redis", "redis_version")];

pub struct Server {
    pub address: SocketAddr,
    /// Where the clients of a Pub/Sub workload connect. It differs from `address` with TLS.
    pub endpoint: Endpoint,
    process: Option<Process>,
    control: Connection,
}

impl Server {
    pub fn launch(binary: &Path, core: usize, max_clients: usize) -> Result<Self> {
        Self::of(Process::spawn(binary, core, max_clients, None)?)
    }

    pub fn launch_with(binary: &Path, core: usize, config: &str, flags: &[&str]) -> Result<Self> {
        const MAX_CLIENTS: usize = 128;
        Self::of(Process::spawn(binary, core, MAX_CLIENTS, Some((config, flags)))?)
    }

    fn of(mut process: Process) -> Result<Self> {
        let mut control = process.connect_when_listening()?;
        let answering_id: u32 = info_field(&control.query(&[b"INFO", b"server"])?, "process_id")?;
        ensure!(
            answering_id == process.id(),
            "process {} was started, but {answering_id} answers; a wrapper must `exec` the server",
            process.id(),
        );
        Ok(Self::new(process.address, Some(process), control))
    }

    /// Only the methods that do not send commands work for NATS.
    pub fn launch_nats(binary: &Path, core: usize, config: &str) -> Result<Self> {
        let mut process = Process::spawn_nats(binary, core, config)?;
        let control = process.connect_when_listening()?;
        let mut server = Self::new(process.address, Some(process), control);
        server.endpoint.dialect = Dialect::Nats;
        Ok(server)
    }

    fn new(address: SocketAddr, process: Option<Process>, control: Connection) -> Self {
        let endpoint = Endpoint { address, dialect: Dialect::Resp, tls: None };
        Self { address, endpoint, process, control }
    }

    pub fn is_herald(&mut self) -> Result<bool> {
        Ok(self.endpoint.dialect == Dialect::Resp && self.name()?.starts_with("Herald"))
    }

    pub fn attach(address: SocketAddr) -> Result<Self> {
        Ok(Self::new(address, None, Connection::open(address)?))
    }

    /// The server's product name and version, such as `Redis 7.0.15`.
    pub fn name(&mut self) -> Result<String> {
        product_name(&self.control.query(&[b"INFO", b"server"])?)
    }

    pub fn client_list(&mut self) -> Result<String> {
        self.control.query(&[b"CLIENT", b"LIST"])
    }

    pub fn clients_of_type(&mut self, kind: &str) -> Result<String> {
        self.control.query(&[b"CLIENT", b"LIST", b"TYPE", kind.as_bytes()])
    }

    pub fn cluster_info(&mut self) -> Result<String> {
        self.control.query(&[b"CLUSTER", b"INFO"])
    }

    pub fn query_list(&mut self, command: &[&[u8]], count: usize) -> Result<Vec<String>> {
        self.control.query_list(command, count)
    }

    /// Reads the numeric field `name` from a section of `INFO`.
    pub fn field(&mut self, section: &str, name: &str) -> Result<usize> {
        info_field(&self.control.query(&[b"INFO", section.as_bytes()])?, name)
    }

    pub fn run(&mut self, command: &[&[u8]]) -> Result<()> {
        self.control.send(&resp::array(command))?;
        self.control.receive(b"+OK\r\n")
    }

    pub fn save(&mut self) -> Result<()> {
        self.run(&[b"SAVE"])
    }

    /// Turns on the AOF with the default `appendfsync everysec`, and waits for the initial rewrite.
    /// Automatic rewrites are disabled.
    pub fn enable_aof(&mut self) -> Result<()> {
        self.run(&[
            b"CONFIG",
            b"SET",
            b"auto-aof-rewrite-percentage",
            b"0",
            b"appendonly",
            b"yes",
        ])?;
        self.wait_for_info("persistence", "aof_rewrite_in_progress:0")
    }

    pub fn wait_until_loaded(&mut self) -> Result<()> {
        self.wait_for_info("persistence", "loading:0")
    }

    /// Waits until a section of `INFO` has a line that equals `line`, or that ends with a comma
    /// followed by `line`.
    pub fn wait_for_info(&mut self, section: &str, line: &'static str) -> Result<()> {
        let deadline = Deadline::waiting_for(line);
        let is_meant = |one: &str| {
            one.strip_suffix(line).is_some_and(|start| start.is_empty() || start.ends_with(','))
        };
        while !self.control.query(&[b"INFO", section.as_bytes()])?.lines().any(is_meant) {
            deadline.check()?;
            thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    /// Kills the server and starts a new process in the same directory. Returns the new server and
    /// the time at which its process was started.
    pub fn restart(self) -> Result<(Self, Instant)> {
        let mut process = self.process.context("only a launched server can be restarted")?;
        let started = process.respawn()?;
        let control = process.connect_when_listening()?;
        Ok((Self::new(self.address, Some(process), control), started))
    }

    /// The user plus system CPU time that all of the server's threads have used so far.
    pub fn cpu_time(&mut self) -> Result<Duration> {
        match &self.process {
            Some(process) => process.cpu_time(),
            None => reported_cpu_time(&self.control.query(&[b"INFO", b"cpu"])?),
        }
    }

    fn process(&self) -> Result<&Process> {
        self.process.as_ref().context("it takes a server that was launched")
    }

    pub fn resident_bytes(&self) -> Result<usize> {
        self.process()?.status_bytes("VmRSS:")
    }

    pub fn peak_resident_bytes(&self) -> Result<usize> {
        self.process()?.status_bytes("VmHWM:")
    }

    pub fn while_stopped(&self, action: impl FnOnce()) -> Result<()> {
        sys::signal(self.process()?.id(), libc::SIGSTOP)?;
        action();
        Ok(sys::signal(self.process()?.id(), libc::SIGCONT)?)
    }
}

fn product_name(info: &str) -> Result<String> {
    let name = VERSION_FIELDS.iter().find_map(|(product, field)| {
        let version: String = info_field(info, field).ok()?;
        Some(format!("{product} {}", version.escape_debug()))
    });
    name.context("INFO gives no version")
}

fn reported_cpu_time(info: &str) -> Result<Duration> {
    let user_seconds: f64 = info_field(info, "used_cpu_user")?;
    let system_seconds: f64 = info_field(info, "used_cpu_sys")?;
    Duration::try_from_secs_f64(user_seconds + system_seconds).context("INFO gives a bad CPU time")
}

fn info_field<T: FromStr>(info: &str, name: &str) -> Result<T> {
    info.lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':')?.parse().ok())
        .with_context(|| format!("INFO gives no valid {name}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_compatible_server_goes_by_its_own_name() {
        assert_eq!(product_name("redis_version:7.0.15\r\n").unwrap(), "Redis 7.0.15");
        let info = "redis_version:7.2.4\r\nherald_version:0.1.0\r\n";
        assert_eq!(product_name(info).unwrap(), "Herald 0.1.0");
    }

    #[test]
    fn reported_cpu_time_adds_user_and_system_but_not_children() {
        let info = "used_cpu_sys_children:9.0\r\nused_cpu_sys:1.5\r\nused_cpu_user:0.25\r\n";
        assert_eq!(reported_cpu_time(info).unwrap(), Duration::from_millis(1750));
        assert!(reported_cpu_time("used_cpu_sys:nan\r\nused_cpu_user:1\r\n").is_err());
    }
}
