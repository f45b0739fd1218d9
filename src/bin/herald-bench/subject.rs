//! Finds the servers that the options name, and provides each when a scenario needs it.

use std::env;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::connection::Connection;
use crate::server::Server;
use crate::sys;

const INSTALL_PEER: &str = "redis-server is not on PATH: install it (on Debian or Ubuntu, \
                            `apt install redis-server`), or name a peer with --peer";

pub struct Subject {
    pub name: String,
    source: Source,
}

enum Source {
    Binary { path: PathBuf, core: usize },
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

    pub fn running(address: &str) -> Result<Self> {
        let reachable = address
            .to_socket_addrs()
            .with_context(|| format!("--connect takes HOST:PORT, and cannot use {address:?}"))?
            .find(|&candidate| Connection::open(candidate).is_ok())
            .with_context(|| format!("nothing accepts connections at {address}"))?;
        Self::identify(Source::Running(reachable)).context(address.to_owned())
    }

    /// A fresh process with room for `max_clients`, unless the server was already running.
    pub fn server(&self, max_clients: usize) -> Result<Server> {
        self.source.server(max_clients)
    }

    /// Another of the same kind, on the load's core.
    pub fn side_server(&self, max_clients: usize) -> Result<Server> {
        let Source::Binary { path, .. } = &self.source else {
            bail!("it takes a binary to launch")
        };
        // The calling thread is pinned there.
        let core = *sys::allowed_cores()?.first().context("no core is allowed")?;
        Server::launch(path, core, max_clients)
    }

    /// Another of the same kind, with this config file and these flags.
    pub fn configured(&self, config: &str, flags: &[&str]) -> Result<Server> {
        let Source::Binary { path, core } = &self.source else {
            bail!("it takes a binary to launch")
        };
        Server::launch_with(path, *core, config, flags)
    }

    fn binary(path: PathBuf, core: usize) -> Result<Self> {
        let shown_path = path.display().to_string();
        // The server starts in another directory. Links stay: Redis acts on the name it is run by.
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

/// The file itself or, for a bare name that is not in the current directory, the one on `PATH`.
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
