//! A throw-away certificate, and TLS on a non-blocking socket.

use std::io::{self, ErrorKind, Read, Write};
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore};
use socket2::Socket;
use tempfile::TempDir;

const MAKE_CERTIFICATE: &str = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 \
    -subj /CN=bench -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE \
    -keyout key.pem -out certificate.pem";

pub struct Identity(TempDir);

impl Identity {
    pub fn new() -> Result<Self> {
        let directory = TempDir::with_prefix("herald-bench-")?;
        let made = Command::new("openssl")
            .args(MAKE_CERTIFICATE.split(' '))
            .current_dir(&directory)
            .output();
        let made = made.context("cannot run openssl")?;
        ensure!(made.status.success(), "openssl: {}", String::from_utf8_lossy(&made.stderr));
        Ok(Self(directory))
    }

    pub fn certificate(&self) -> PathBuf {
        self.0.path().join("certificate.pem")
    }

    pub fn key(&self) -> PathBuf {
        self.0.path().join("key.pem")
    }

    /// Offers one cipher suite, so that every server does the same work.
    pub fn client_config(&self) -> Result<Arc<ClientConfig>> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(self.certificate())?)?;
        #[allow(deprecated, reason = "the benchmark needs no post-quantum key exchange")]
        let mut provider = rustls::crypto::ring::default_provider();
        provider.cipher_suites = vec![rustls::crypto::ring::cipher_suite::TLS13_AES_128_GCM_SHA256];
        let builder = ClientConfig::builder_with_provider(provider.into())
            .with_protocol_versions(&[&rustls::version::TLS13])?;
        Ok(builder.with_root_certificates(roots).with_no_client_auth().into())
    }
}

/// Reads as a non-blocking socket does: until `buffer` is full, or nothing more has arrived.
pub fn read(
    tls: &mut ClientConnection,
    socket: &mut Socket,
    buffer: &mut [u8],
) -> io::Result<usize> {
    let mut len = 0;
    while len < buffer.len() {
        let received = match tls.reader().read(&mut buffer[len..]) {
            Ok(more) => {
                len += more;
                Ok(more)
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => tls.read_tls(socket),
            Err(error) => Err(error),
        };
        match received {
            Ok(1..) => _ = tls.process_new_packets().map_err(io::Error::other)?,
            ended if len == 0 => return ended,
            _ => break,
        }
    }
    Ok(len)
}

pub fn write(tls: &mut ClientConnection, socket: &mut Socket, bytes: &[u8]) -> io::Result<usize> {
    let len = tls.writer().write(bytes)?;
    while tls.wants_write() {
        match tls.write_tls(socket) {
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
            _ => {}
        }
    }
    Ok(len)
}
