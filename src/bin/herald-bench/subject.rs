//! Finds the binaries or the running server named on the command line, and provides a server
//! instance whenever a scenario needs one.

use std::env;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{self, Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use crate::connection::Connection;
use crate::process::free_address;
use crate::server::Server;
use crate::sys;
use crate::tls::Identity;

pub const NATS_NAME: &str = "NATS";
const INSTALL_PEER: &str = "redis-server is not on PATH: install it (on Debian or Ubuntu, \
                            `apt install redis-server`), or name a peer with --peer";

/// A product being measured, Herald or the peer, from which [`Server`] instances are obtained.
pub struct Subject {
    pub name: String,
    source: Source,
}

enum Source {
    Binary { path: PathBuf, core: usize },
    Nats { path: PathBuf, core: usize },
    Running(SocketAddr),
}

impl Subject {
    pub fn herald(binary: Option<&Path>, core: usize) -> Result<Self> {
        let path = match binary {
            Some(binary) => locate(binary)?,
            None => herald_beside_us()?,
        };
        Self::binary(path, core)
    }

    pub fn peer(binary: Option<&Path>, core: usize) -> Result<Self> {
        let path = match binary {
            Some(binary) => locate(binary)?,
            None => search_path("redis-server".as_ref()).context(INSTALL_PEER)?,
        };
        Self::binary(path, core)
    }

    pub fn nats(binary: &Path, core: usize) -> Result<Self> {
        let path = path::absolute(locate(binary)?)?;
        let version =
            Command::new(&path).arg("--version").output().context("cannot run NATS")?.stdout;
        let version = String::from_utf8_lossy(&version);
        let version =
            version.trim().strip_prefix("nats-server: v").context("--nats is not nats-server")?;
        Ok(Self { name: format!("{NATS_NAME} {version}"), source: Source::Nats { path, core } })
    }

    pub fn is_nats(&self) -> bool {
        matches!(self.source, Source::Nats { .. })
    }

    /// Launches a server whose endpoint uses TLS.
    pub fn tls_server(&self, identity: &Identity) -> Result<Server> {
        let (certificate, key) = (identity.certificate(), identity.key());
        let mut server = if let Source::Nats { path, core } = &self.source {
            // The connection that waits for the server to listen makes no handshake.
            let config =
                format!("tls {{ cert_file: {certificate:?}, key_file: {key:?}, timeout: 3600 }}");
            Server::launch_nats(path, *core, &config)?
        } else {
            let address = free_address()?;
            let config = format!(
                "tls-port {}\ntls-cert-file {certificate:?}\ntls-key-file {key:?}\ntls-auth-clients no\n",
                address.port()
            );
            let mut server = self.configured(&config, &[])?;
            server.endpoint.address = address;
            server
        };
        server.endpoint.tls = Some(identity.client_config()?);
        Ok(server)
    }

    pub fn running(address: &str) -> Result<Self> {
        let reachable = address
            .to_socket_addrs()
            .with_context(|| format!("--connect takes HOST:PORT, and cannot use {address:?}"))?
            .find(|&candidate| Connection::open(candidate).is_ok())
            .with_context(|| format!("nothing accepts connections at {address}"))?;
        Self::identify(Source::Running(reachable)).context(address.to_owned())
    }

    /// Launches a fresh server with room for `max_clients`. With `--connect`, connects to the
    /// running server instead.
    pub fn server(&self, max_clients: usize) -> Result<Server> {
        self.source.server(max_clients)
    }

    /// Launches a helper server, such as a replica, from the same binary. The helper runs on the
    /// load generator's core, so that it does not compete with the measured server.
    pub fn side_server(&self, max_clients: usize) -> Result<Server> {
        let Source::Binary { path, .. } = &self.source else {
            bail!("it takes a binary to launch")
        };
        // The calling thread is pinned to the load generator's core, so that is its only allowed
        // core.
        let core = *sys::allowed_cores()?.first().context("no core is allowed")?;
        Server::launch(path, core, max_clients)
    }

    /// Launches a server from the same binary, with the config file text `config` and extra
    /// `flags`.
    pub fn configured(&self, config: &str, flags: &[&str]) -> Result<Server> {
        let Source::Binary { path, core } = &self.source else {
            bail!("it takes a binary to launch")
        };
        Server::launch_with(path, *core, config, flags)
    }

    fn binary(path: PathBuf, core: usize) -> Result<Self> {
        let shown_path = path.display().to_string();
        // The path must be absolute because the server starts in another directory. Symbolic links
        // are not resolved, because Redis chooses its mode from the name that it is run under.
        Self::identify(Source::Binary { path: path::absolute(path)?, core }).context(shown_path)
    }

    fn identify(source: Source) -> Result<Self> {
        const IDENTIFYING_CLIENTS: usize = 1;
        Ok(Self { name: source.server(IDENTIFYING_CLIENTS)?.name()?, source })
    }
}

impl Source {
    fn server(&self, max_clients: usize) -> Result<Server> {
        match self {
            Self::Binary { path, core } => Server::launch(path, *core, max_clients),
            Self::Nats { path, core } => Server::launch_nats(path, *core, ""),
            Self::Running(address) => Server::attach(*address),
        }
    }
}

fn herald_beside_us() -> Result<PathBuf> {
    let path = env::current_exe()?.with_file_name("herald-server");
    ensure!(
        path.is_file(),
        "{} is missing: build it with `cargo build --release`, or name one with --server",
        path.display(),
    );
    Ok(path)
}

/// Resolves `binary` to a path. A bare name that is not a file in the current directory is looked
/// up on `PATH`.
fn locate(binary: &Path) -> Result<PathBuf> {
    if binary.is_file() || binary.components().count() > 1 {
        return Ok(binary.into());
    }
    search_path(binary).with_context(|| format!("{binary:?} is neither a file nor on PATH"))
}

fn search_path(name: &Path) -> Option<PathBuf> {
    let directories = env::var_os("PATH")?;
    env::split_paths(&directories).map(|directory| directory.join(name)).find(|path| path.is_file())
}
