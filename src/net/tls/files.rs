//! Loads certificates and private keys from the files that the `tls-*` directives name. Relative
//! paths are resolved against the `dir` directive.

use std::error::Error;
use std::fs;
use std::path::{Path, PathBuf};

use pkcs8::{EncryptedPrivateKeyInfo, SecretDocument};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::sign::CertifiedKey;

use super::verifier::public_key;
use crate::config::Config;

const MAX_FILE_LEN: u64 = 16 << 20;
const ENCRYPTED_KEY_START: &str = "-----BEGIN ENCRYPTED PRIVATE KEY-----";
const ENCRYPTED_KEY_END: &str = "-----END ENCRYPTED PRIVATE KEY-----";

type Reason = Box<dyn Error>;

/// Loads the certificate chain and private key with which the server authenticates to its clients.
pub fn identity(config: &Config, provider: &CryptoProvider) -> Result<CertifiedKey, String> {
    let files = [&config.tls_cert_file, &config.tls_key_file];
    load_identity("tls", files, &config.tls_key_file_pass, &config.dir, provider)
}

/// Loads the certificate chain and private key for outgoing connections. Falls back to the server
/// certificate if neither `tls-client-cert-file` nor `tls-client-key-file` is set.
pub fn client_identity(config: &Config, provider: &CryptoProvider) -> Result<CertifiedKey, String> {
    let files = [&config.tls_client_cert_file, &config.tls_client_key_file];
    if files.iter().all(|file| file.is_none()) {
        return identity(config, provider);
    }
    load_identity("tls-client", files, &config.tls_client_key_file_pass, &config.dir, provider)
}

/// Loads a certificate chain and its private key, and checks that they match. `prefix` (`tls` or
/// `tls-client`) starts the directive names in error messages.
fn load_identity(
    prefix: &str,
    [chain_path, key_path]: [&Option<PathBuf>; 2],
    passphrase: &[u8],
    directory: &Path,
    provider: &CryptoProvider,
) -> Result<CertifiedKey, String> {
    let (chain_name, key_name) = (format!("{prefix}-cert-file"), format!("{prefix}-key-file"));
    let chain_path = chain_path.as_ref().ok_or(format!("No {chain_name} configured!"))?;
    let key_path = key_path.as_ref().ok_or(format!("No {key_name} configured!"))?;
    let chain = load(&chain_name, &directory.join(chain_path), read_certificates)?;
    let key = load(&key_name, &directory.join(key_path), |path| {
        let key = read_key(path, passphrase, &format!("{prefix}-key-file-pass"))?;
        let key = provider.key_provider.load_private_key(key).map_err(
            |_| "the key must be RSA of 2048 to 4096 bits, ECDSA on P-256 or P-384, or Ed25519",
        )?;
        // Compare the public keys here, because the check in `rustls` rejects X.509 v1
        // certificates.
        if key.public_key() != Some(public_key(&chain[0])?) {
            return Err(
                format!("it is not the key of the first certificate in {chain_name}").into()
            );
        }
        Ok(key)
    })?;
    Ok(CertifiedKey::new(chain, key))
}

pub fn trusted_certificates(config: &Config) -> Result<Vec<CertificateDer<'static>>, String> {
    let mut trusted = Vec::new();
    if let Some(path) = &config.tls_ca_cert_file {
        trusted.extend(load("tls-ca-cert-file", &config.dir.join(path), read_certificates)?);
    }
    if let Some(path) = &config.tls_ca_cert_dir {
        trusted.extend(load("tls-ca-cert-dir", &config.dir.join(path), read_directory)?);
    }
    Ok(trusted)
}

fn load<T>(
    directive: &str,
    path: &Path,
    read: impl FnOnce(&Path) -> Result<T, Reason>,
) -> Result<T, String> {
    read(path).map_err(|reason| format!("{directive} {path:?}: {reason}"))
}

fn read_file(path: &Path) -> Result<Vec<u8>, Reason> {
    let metadata = fs::metadata(path)?;
    if !metadata.is_file() || metadata.len() > MAX_FILE_LEN {
        return Err("it must be a regular file of at most 16 MB".into());
    }
    Ok(fs::read(path)?)
}

/// Reads the certificates in a PEM file. Fails if there are none, or if any is malformed.
fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Reason> {
    let certificates: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(&read_file(path)?).collect();
    let certificates = certificates.map_err(|_| "its PEM is damaged")?;
    if certificates.is_empty() {
        return Err("it holds no certificate in PEM format".into());
    }
    if certificates.iter().any(|certificate| public_key(certificate).is_err()) {
        return Err("it holds a malformed certificate".into());
    }
    Ok(certificates)
}

/// Reads the certificates in `tls-ca-cert-dir`. Like OpenSSL, trusts only the files that have a
/// hashed name, and ignores the other files in the directory.
fn read_directory(path: &Path) -> Result<Vec<CertificateDer<'static>>, Reason> {
    let mut certificates = Vec::new();
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        let name = entry.file_name();
        if name.to_str().is_some_and(is_hashed_name) && entry.path().exists() {
            let found = read_certificates(&entry.path());
            certificates.extend(found.map_err(|reason| format!("{name:?}: {reason}"))?);
        }
    }
    Ok(certificates)
}

/// Whether `name` has the form that `openssl rehash` gives to files, such as `5ed36f99.0`.
fn is_hashed_name(name: &str) -> bool {
    name.split_once('.').is_some_and(|(hash, serial)| {
        hash.len() == 8
            && hash.bytes().all(|byte| byte.is_ascii_hexdigit())
            && serial.parse::<u32>().is_ok()
    })
}

/// Reads a private key. `passphrase_name` is the passphrase's directive, for error messages.
fn read_key(
    path: &Path,
    passphrase: &[u8],
    passphrase_name: &str,
) -> Result<PrivateKeyDer<'static>, Reason> {
    let bytes = read_file(path)?;
    let text = String::from_utf8_lossy(&bytes);
    if let Some(start) = text.find(ENCRYPTED_KEY_START) {
        let section = text[start..].split_inclusive(ENCRYPTED_KEY_END).next();
        return decrypt_key(section.unwrap_or_default(), passphrase, passphrase_name);
    }
    if text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err("the key is encrypted in OpenSSL's traditional format; convert it with \
                    'openssl pkcs8 -topk8 -v2 aes256'"
            .into());
    }
    // Discard the parser's error, which might quote part of the private key file.
    Ok(PrivateKeyDer::from_pem_slice(&bytes)
        .map_err(|_| "it holds no private key in PEM format")?)
}

fn decrypt_key(
    pem: &str,
    passphrase: &[u8],
    passphrase_name: &str,
) -> Result<PrivateKeyDer<'static>, Reason> {
    const UNSUPPORTED: &str = "the key is damaged, or its encryption is not supported; convert it \
                               with 'openssl pkcs8 -topk8 -v2 aes256'";
    if passphrase.is_empty() {
        return Err(format!("the key is encrypted, and there is no {passphrase_name}").into());
    }
    let (_, document) = SecretDocument::from_pem(pem).map_err(|_| UNSUPPORTED)?;
    let encrypted: EncryptedPrivateKeyInfo = document.decode_msg().map_err(|_| UNSUPPORTED)?;
    let key = encrypted
        .decrypt(passphrase)
        .map_err(|_| format!("{passphrase_name} does not decrypt it"))?;
    Ok(PrivatePkcs8KeyDer::from(key.as_bytes().to_vec()).into())
}
