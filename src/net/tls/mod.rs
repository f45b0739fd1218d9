//! TLS, with `rustls`.
//!
//! | Module | Job |
//! |---|---|
//! | `session` | One connection's records, in and out. |
//! | `files` | Certificates and keys, from the files that the directives name. |
//! | `suites` | Protocol versions and cipher suites, by OpenSSL's names. |
//! | `verifier` | Which peers' certificates are trusted. |
//! | `cache` | Sessions that a client may resume. |

mod cache;
mod files;
mod session;
mod suites;
mod verifier;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::crypto::{CryptoProvider, ring};
use rustls::server::NoServerSessionStorage;
use rustls::sign::SingleCertAndKey;
use rustls::{
    ClientConfig, ClientConnection, ServerConfig, ServerConnection, SupportedProtocolVersion,
};
pub(super) use session::Session;

use crate::config::{Config, TlsAuthClients};

/// What the `tls-*` directives and their files said when they were loaded. A connection keeps the
/// context that it was accepted with.
pub struct TlsContext {
    for_clients: Arc<ServerConfig>,
    /// Under `tls-cluster`. A node must show a certificate, whatever `tls-auth-clients` says.
    for_nodes: Option<Arc<ServerConfig>>,
}

impl TlsContext {
    /// `None` if nothing listens with TLS.
    pub fn load(config: &Config) -> Result<Option<Self>, String> {
        let has_bus = config.cluster_enabled && config.tls_cluster;
        if config.tls_port == 0 && !has_bus {
            return Ok(None);
        }
        let load = |mode| {
            let server = server_config(config, mode).map(Arc::new);
            server.map_err(|reason| format!("Failed to configure TLS: {reason}"))
        };
        let for_nodes = has_bus.then(|| load(TlsAuthClients::Yes)).transpose()?;
        Ok(Some(Self { for_clients: load(config.tls_auth_clients)?, for_nodes }))
    }

    pub(super) fn accept(&self) -> io::Result<Session> {
        accept(&self.for_clients)
    }

    pub(super) fn accept_node(&self) -> Option<io::Result<Session>> {
        self.for_nodes.as_ref().map(accept)
    }
}

fn accept(config: &Arc<ServerConfig>) -> io::Result<Session> {
    Ok(Session::new(ServerConnection::new(Arc::clone(config)).map_err(io::Error::other)?.into()))
}

/// The same for the connections that the server makes. As in Redis, the peer's certificate must be
/// trusted, and its name is not checked.
pub struct TlsClient(Arc<ClientConfig>);

impl TlsClient {
    pub fn is_wanted(config: &Config) -> bool {
        config.tls_replication || config.tls_cluster
    }

    pub fn load(config: &Config) -> Result<Self, String> {
        if !Self::is_wanted(config) {
            return Err("TLS is not configured".into());
        }
        let client = client_config(config);
        Ok(Self(client.map_err(|reason| format!("Failed to configure TLS: {reason}"))?.into()))
    }

    pub(super) fn handshake_with(&self, peer: IpAddr) -> io::Result<ClientConnection> {
        ClientConnection::new(self.0.clone(), peer.into()).map_err(io::Error::other)
    }

    pub(super) fn connect(&self, peer: IpAddr) -> io::Result<Session> {
        Ok(Session::new(self.handshake_with(peer)?.into()))
    }
}

type Versions = Vec<&'static SupportedProtocolVersion>;

fn provider(config: &Config) -> Result<(Arc<CryptoProvider>, Versions), String> {
    let versions = suites::versions(&config.tls_protocols)?;
    let cipher_suites = suites::select(&versions, &config.tls_ciphersuites, &config.tls_ciphers)?;
    #[allow(
        deprecated,
        reason = "`ring` has no post-quantum key exchange, but builds with only `cc`"
    )]
    let provider = Arc::new(CryptoProvider { cipher_suites, ..ring::default_provider() });
    Ok((provider, versions))
}

fn client_config(config: &Config) -> Result<ClientConfig, String> {
    let (provider, versions) = provider(config)?;
    let identity = SingleCertAndKey::from(files::client_identity(config, &provider)?);
    let trusted = files::trusted_certificates(config)?;
    if trusted.is_empty() {
        return Err(
            "tls-replication and tls-cluster need a tls-ca-cert-file or a tls-ca-cert-dir".into()
        );
    }
    let verifier =
        verifier::Verifier::new(trusted, true, provider.signature_verification_algorithms)?;
    Ok(ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions)
        .map_err(|error| error.to_string())?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_client_cert_resolver(Arc::new(identity)))
}

/// `authentication` is a value of `tls-auth-clients`.
fn server_config(config: &Config, authentication: TlsAuthClients) -> Result<ServerConfig, String> {
    let (provider, versions) = provider(config)?;
    let identity = SingleCertAndKey::from(files::identity(config, &provider)?);
    let algorithms = provider.signature_verification_algorithms;

    let builder = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions)
        .map_err(|error| error.to_string())?;
    let trusted = files::trusted_certificates(config)?;
    let builder = match authentication {
        TlsAuthClients::No => builder.with_no_client_auth(),
        mode => {
            let verifier =
                verifier::Verifier::new(trusted, mode == TlsAuthClients::Yes, algorithms)?;
            builder.with_client_cert_verifier(Arc::new(verifier))
        }
    };

    let mut server = builder.with_cert_resolver(Arc::new(identity));
    server.ignore_client_order = config.tls_prefer_server_ciphers;
    if config.tls_session_caching {
        let lifetime = Duration::from_secs(config.tls_session_cache_timeout.into());
        server.session_storage =
            Arc::new(cache::SessionCache::new(config.tls_session_cache_size, lifetime));
    } else {
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
    }
    Ok(server)
}
