//! A server process that the benchmark launches, and that never outlives the benchmark.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

use crate::connection::Connection;
use crate::deadline::Deadline;
use crate::sys;

const LOG_NAME: &str = "server.log";
const CONFIG_FILE: &str = "server.conf";
const RETRY_INTERVAL: Duration = Duration::from_millis(10);

pub fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?)
}

pub struct Process {
    pub address: SocketAddr,
    command: Command,
    child: Child,
    directory: TempDir,
}

impl Process {
    /// Starts `binary`, which must be an absolute path, on a free loopback port and in a new
    /// temporary directory. `config` optionally gives the text of a config file and extra
    /// command-line flags.
    pub fn spawn(
        binary: &Path,
        core: usize,
        max_clients: usize,
        config: Option<(&str, &[&str])>,
    ) -> Result<Self> {
        let (address, mut command) = (free_address()?, Command::new(binary));
        if let Some((_, flags)) = config {
            command.arg(CONFIG_FILE).args(flags);
        }
        command
            .args(["--port", &address.port().to_string()])
            .args(["--bind", &address.ip().to_string()])
            .args(["--save", ""])
            .args(["--maxclients", &max_clients.to_string()])
            .args(["--client-output-buffer-limit", "pubsub", "0", "0", "0"]);
        Self::start(command, address, core, config.map_or("", |(text, _)| text))
    }

    /// Like [`spawn`](Self::spawn), for `nats-server`.
    pub fn spawn_nats(binary: &Path, core: usize, config: &str) -> Result<Self> {
        let (address, mut command) = (free_address()?, Command::new(binary));
        command.args(["--config", CONFIG_FILE]);
        Self::start(
            command,
            address,
            core,
            &format!("listen: {address}\nping_interval: \"1h\"\n{config}"),
        )
    }

    fn start(mut command: Command, address: SocketAddr, core: usize, config: &str) -> Result<Self> {
        let directory =
            TempDir::with_prefix("herald-bench-").context("cannot make a temporary directory")?;
        let log = File::create(directory.path().join(LOG_NAME))?;
        fs::write(directory.path().join(CONFIG_FILE), config)?;
        command
            .current_dir(&directory)
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            // Use a separate process group, so that Ctrl-C in the terminal does not kill the
            // server, which would be reported as a server failure.
            .process_group(0);
        sys::pin_and_tether(&mut command, core);
        let child = command.spawn().context("cannot start the server")?;
        Ok(Self { address, command, child, directory })
    }

    /// Kills the process and starts a new one with the same command. Returns the new start time.
    pub fn respawn(&mut self) -> Result<Instant> {
        self.child.kill().and_then(|()| self.child.wait()).context("cannot stop the server")?;
        let started = Instant::now();
        self.child = self.command.spawn().context("cannot start the server again")?;
        Ok(started)
    }

    pub fn connect_when_listening(&mut self) -> Result<Connection> {
        let deadline = Deadline::waiting_for("the server to listen");
        loop {
            if let Some(status) = self.child.try_wait()? {
                let log = fs::read(self.directory.path().join(LOG_NAME))?;
                bail!("the server ended with {status}\n{}", String::from_utf8_lossy(&log).trim());
            }
            if let Ok(connection) = Connection::open(self.address) {
                return Ok(connection);
            }
            deadline.check()?;
            thread::sleep(RETRY_INTERVAL);
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn cpu_time(&self) -> Result<Duration> {
        sys::process_cpu_time(self.id()).context("cannot read the server's CPU clock")
    }

    /// Reads a size such as `VmRSS:` from the process's `/proc/<pid>/status`, in bytes.
    pub fn status_bytes(&self, label: &str) -> Result<usize> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id()))?;
        let kibibytes: Option<usize> = (status.lines())
            .find_map(|line| line.strip_prefix(label)?.strip_suffix("kB")?.trim().parse().ok());
        Ok(kibibytes.context("the server has ended")? * 1024)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Err(error) = self.child.kill().and_then(|()| self.child.wait()) {
            eprintln!("herald-bench: cannot stop process {}: {error}", self.id());
        }
    }
}
