//! TLS for incoming and outgoing connections, built on `rustls`.
//!
//! | Module | Job |
//! |---|---|
//! | `session` | Encrypts and decrypts one connection's data. |
//! | `files` | Loads certificates and private keys from the configured files. |
//! | `suites` | Parses OpenSSL's names for protocol versions and cipher suites. |
//! | `record_limit` | Avoids the TLS 1.2 suites that can send only a limited number of records. |
//! | `verifier` | Decides whether a peer's certificate is trusted. |
//! | `cache` | Stores the TLS sessions that clients may resume. |

mod cache;
mod files;
mod identity;
mod record_limit;
mod session;
mod suites;
mod verifier;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::crypto::{CryptoProvider, ring};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoClientAuth, NoServerSessionStorage, StoresServerSessions};
use rustls::sign::SingleCertAndKey;
use rustls::{
    ClientConfig, ClientConnection, ServerConfig, ServerConnection, SupportedProtocolVersion,
};
pub(super) use session::Session;

use crate::config::{Config, TlsAuthClients};

/// The TLS settings for incoming connections, built from the `tls-*` directives and their files as
/// they were at load time. A connection keeps the settings that it was accepted with.
pub struct TlsContext {
    for_clients: ServerSettings,
    /// The settings for the cluster bus, present when `tls-cluster` is on. A node must always
    /// present a certificate, regardless of `tls-auth-clients`.
    for_nodes: Option<ServerSettings>,
}

struct ServerSettings {
    usual: Arc<ServerConfig>,
    /// The settings for a peer that will speak TLS 1.2, which prefer a suite with no record limit.
    /// `None` if the config dictates the order of the suites.
    for_tls12: Option<Arc<ServerConfig>>,
}

impl TlsContext {
    /// Loads the settings and certificates. Returns `None` if neither `tls-port` nor the cluster
    /// bus uses TLS.
    pub fn load(config: &Config) -> Result<Option<Self>, String> {
        let has_bus = config.cluster_enabled && config.tls_cluster;
        if config.tls_port == 0 && !has_bus {
            return Ok(None);
        }
        let load = |mode| {
            let server = server_settings(config, mode);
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

fn accept(settings: &ServerSettings) -> io::Result<Session> {
    let connection =
        ServerConnection::new(Arc::clone(&settings.usual)).map_err(io::Error::other)?;
    Ok(Session::new(connection.into(), settings.for_tls12.clone()))
}

/// The TLS settings for outgoing connections. As in Redis, the peer's certificate must be trusted,
/// but the host name in the certificate is not checked.
pub struct TlsClient(Arc<ClientConfig>);

impl TlsClient {
    pub fn is_wanted(config: &Config) -> bool {
        config.tls_replication || config.tls_cluster
    }

    pub fn load(config: &Config) -> Result<Self, String> {
        if !Self::is_wanted(config) {
            return Err("TLS is not configured".into());
        }
        Self::new(config, false)
    }

    /// With `trusts_own_certificate`, the server that runs with `config` is trusted, whoever issued its
    /// certificate.
    pub fn new(config: &Config, trusts_own_certificate: bool) -> Result<Self, String> {
        let client = client_config(config, trusts_own_certificate);
        Ok(Self(client.map_err(|reason| format!("Failed to configure TLS: {reason}"))?.into()))
    }

    pub(super) fn handshake_with(&self, peer: IpAddr) -> io::Result<ClientConnection> {
        ClientConnection::new(self.0.clone(), peer.into()).map_err(io::Error::other)
    }

    pub(super) fn connect(&self, peer: IpAddr) -> io::Result<Session> {
        Ok(Session::new(self.handshake_with(peer)?.into(), None))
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

fn client_config(config: &Config, trusts_own_certificate: bool) -> Result<ClientConfig, String> {
    let (mut provider, versions) = provider(config)?;
    if config.tls_ciphers.is_empty() {
        provider = record_limit::unlimited_first(&provider);
    }
    let identity = SingleCertAndKey::from(files::client_identity(config, &provider)?);
    let own = trusts_own_certificate.then(|| files::identity(config, &provider)).transpose()?;
    let pinned = own.map(|own| own.cert[0].clone());
    let mut trusted = files::trusted_certificates(config)?;
    trusted.extend(pinned.clone());
    if trusted.is_empty() {
        return Err(
            "tls-replication and tls-cluster need a tls-ca-cert-file or a tls-ca-cert-dir".into()
        );
    }
    let mut verifier =
        verifier::Verifier::new(trusted, true, provider.signature_verification_algorithms)?;
    verifier.pinned = pinned;
    Ok(ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions)
        .map_err(|error| error.to_string())?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_client_cert_resolver(Arc::new(identity)))
}

/// Builds the `rustls` settings for incoming connections. `authentication` says whether peers must
/// present a certificate, and is used instead of `config.tls_auth_clients`.
fn server_settings(
    config: &Config,
    authentication: TlsAuthClients,
) -> Result<ServerSettings, String> {
    let (provider, versions) = provider(config)?;
    let identity = Arc::new(SingleCertAndKey::from(files::identity(config, &provider)?));
    let algorithms = provider.signature_verification_algorithms;
    let trusted = files::trusted_certificates(config)?;
    let verifier: Arc<dyn ClientCertVerifier> = match authentication {
        TlsAuthClients::No => Arc::new(NoClientAuth),
        mode => {
            Arc::new(verifier::Verifier::new(trusted, mode == TlsAuthClients::Yes, algorithms)?)
        }
    };
    let sessions: Arc<dyn StoresServerSessions> = if config.tls_session_caching {
        let lifetime = Duration::from_secs(config.tls_session_cache_timeout.into());
        Arc::new(cache::SessionCache::new(config.tls_session_cache_size, lifetime))
    } else {
        Arc::new(NoServerSessionStorage {})
    };
    let build = |provider, ignore_client_order| {
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions)
            .map_err(|error| error.to_string())?
            .with_client_cert_verifier(verifier.clone())
            .with_cert_resolver(identity.clone());
        (server.ignore_client_order, server.session_storage) =
            (ignore_client_order, sessions.clone());
        if !config.tls_session_caching {
            server.send_tls13_tickets = 0;
        }
        Ok::<_, String>(Arc::new(server))
    };
    let is_order_dictated = config.tls_prefer_server_ciphers && !config.tls_ciphers.is_empty();
    let for_tls12 = (!is_order_dictated)
        .then(|| build(record_limit::unlimited_first(&provider), true))
        .transpose()?;
    Ok(ServerSettings { usual: build(provider, config.tls_prefer_server_ciphers)?, for_tls12 })
}
