//! Decides whether a peer's certificate is trusted.
//!
//! `webpki` does the verification, except for three kinds of peer certificate that `webpki` rejects
//! but `openssl` creates by default: an X.509 v1 certificate, a certificate marked `CA:TRUE`, and a
//! self-signed certificate that is itself in the trusted list.

mod purpose;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{
    CertificateDer, ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer,
    TrustAnchor, UnixTime,
};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, OtherError, SignatureScheme,
};
use webpki::{EndEntityCert, RawPublicKeyEntity, VerifiedPath};
use x509_cert::der::{AnyRef, Decode, Encode};
use x509_cert::{Certificate, TbsCertificate, Version};

use self::purpose::{Purpose, has_unknown_critical_extension};

const VERSION_1_ADVICE: &str = "a certificate of X.509 version 1 must be signed directly by a \
    trusted certificate with no name constraints; trust its issuer, or issue it as version 3";
const AUTHORITY_ADVICE: &str = "a certificate with CA:TRUE must be signed directly by a trusted \
    certificate with no name constraints; trust its issuer, or issue it with CA:FALSE";

/// The trusted certificates that are allowed to issue certificates for one [`Purpose`].
#[derive(Debug)]
struct Issuers {
    anchors: Vec<TrustAnchor<'static>>,
    /// For each of `anchors`, the maximum number of intermediate certificates below that anchor.
    depths: Vec<usize>,
}

impl Issuers {
    fn among(trusted: &[CertificateDer], purpose: Purpose) -> Self {
        let issuer = |der: &CertificateDer| {
            let depth = purpose.depth_below_issuer(&body_of(der)?)?;
            Some((webpki::anchor_from_trusted_cert(der).ok()?.to_owned(), depth))
        };
        let (anchors, depths) = trusted.iter().filter_map(issuer).unzip();
        Self { anchors, depths }
    }

    /// Runs the checks that `webpki` omits on a chain that it has built: each intermediate must be
    /// allowed to issue for `purpose`, and the anchor's path length limit must hold.
    fn check_path(&self, path: &VerifiedPath, purpose: Purpose) -> Result<(), webpki::Error> {
        let mut depth = 0;
        for intermediate in path.intermediate_certificates() {
            let body = body_of(&intermediate.der()).ok_or(webpki::Error::BadDer)?;
            purpose.depth_below_issuer(&body).ok_or(webpki::Error::EndEntityUsedAsCa)?;
            depth += usize::from(body.subject != body.issuer);
        }
        let mut issuers = self.anchors.iter().zip(&self.depths);
        let is_allowed = issuers.any(|(anchor, &most)| anchor == path.anchor() && depth <= most);
        is_allowed.then_some(()).ok_or(webpki::Error::PathLenConstraintViolated)
    }
}

#[derive(Debug)]
pub struct Verifier {
    trusted: Vec<CertificateDer<'static>>,
    /// A peer's certificate that is trusted whoever has issued it.
    pub pinned: Option<CertificateDer<'static>>,
    /// The allowed issuers, indexed by [`Purpose`].
    issuers: [Issuers; 2],
    is_mandatory: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub fn new(
        trusted: Vec<CertificateDer<'static>>,
        is_mandatory: bool,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Result<Self, String> {
        if trusted.is_empty() {
            return Err("unless tls-auth-clients is 'no', there must be a tls-ca-cert-file, or a \
                        tls-ca-cert-dir prepared with 'openssl rehash'"
                .into());
        }
        let issuers = [Purpose::Client, Purpose::Server].map(|one| Issuers::among(&trusted, one));
        Ok(Self { trusted, pinned: None, issuers, is_mandatory, algorithms })
    }

    fn verify(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
        purpose: Purpose,
    ) -> Result<(), Error> {
        let certificate = Certificate::from_der(leaf).map_err(|_| CertificateError::BadEncoding)?;
        let body = &certificate.tbs_certificate;
        if !purpose.suits_leaf(body) {
            return Err(CertificateError::InvalidPurpose.into());
        }
        let Err(refusal) = self.verify_chain(leaf, intermediates, now, purpose) else {
            return Ok(());
        };
        let is_trusted_itself = (body.subject == body.issuer && self.trusted.contains(leaf))
            || self.pinned.as_ref() == Some(leaf);
        if !is_trusted_itself {
            let advice = match refusal {
                _ if body.version == Version::V1 && body.extensions.is_none() => VERSION_1_ADVICE,
                webpki::Error::CaUsedAsEndEntity => AUTHORITY_ADVICE,
                webpki::Error::UnknownIssuer => return Err(CertificateError::UnknownIssuer.into()),
                webpki::Error::CertExpired { .. } => return Err(CertificateError::Expired.into()),
                refusal => return Err(refuse(refusal)),
            };
            if has_unknown_critical_extension(body) {
                return Err(CertificateError::UnhandledCriticalExtension.into());
            }
            if self.is_signed_by_anchor(&certificate, purpose) != Some(true) {
                return Err(refuse(advice));
            }
        }
        if now.as_secs() < body.validity.not_before.to_unix_duration().as_secs() {
            return Err(CertificateError::NotValidYet.into());
        }
        if now.as_secs() > body.validity.not_after.to_unix_duration().as_secs() {
            return Err(CertificateError::Expired.into());
        }
        Ok(())
    }

    fn verify_chain(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
        purpose: Purpose,
    ) -> Result<(), webpki::Error> {
        let (algorithms, issuers) = (self.algorithms.all, &self.issuers[purpose as usize]);
        let (anchors, usage) = (&issuers.anchors, purpose.usage());
        let check = |path: &VerifiedPath| issuers.check_path(path, purpose);
        EndEntityCert::try_from(leaf)?
            .verify_for_usage(algorithms, anchors, intermediates, now, usage, None, Some(&check))
            .map(drop)
    }

    /// Whether `certificate` is signed directly by a trusted issuer that has no name constraints.
    /// Such a chain needs no other chain checks. Returns `None` if the certificate is malformed.
    fn is_signed_by_anchor(&self, certificate: &Certificate, purpose: Purpose) -> Option<bool> {
        let body = &certificate.tbs_certificate;
        let (issuer, algorithm_id) = (contents(&body.issuer)?, contents(&body.signature)?);
        let (message, signature) = (body.to_der().ok()?, certificate.signature.as_bytes()?);
        let has_signed = |anchor| {
            let algorithms = self.algorithms.all.iter().copied();
            let named = algorithms.filter(|one| one.signature_alg_id().as_ref() == algorithm_id);
            is_signature_valid(&webpki::spki_for_anchor(anchor), named, &message, signature)
        };
        let may_have_issued =
            |anchor: &&TrustAnchor| *anchor.subject == *issuer && anchor.name_constraints.is_none();
        Some(self.issuers[purpose as usize].anchors.iter().filter(may_have_issued).any(has_signed))
    }
}

impl ClientCertVerifier for Verifier {
    fn client_auth_mandatory(&self) -> bool {
        self.is_mandatory
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.verify(leaf, intermediates, now, Purpose::Client)
            .map(|()| ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let algorithms = schemes.flat_map(|(_, algorithms)| algorithms.iter().copied());
        is_signature_valid(&public_key(certificate)?, algorithms, message, signed.signature())
            .then(HandshakeSignatureValid::assertion)
            .ok_or(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = public_key(certificate)?;
        verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.verify(leaf, intermediates, now, Purpose::Server)
            .map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        ClientCertVerifier::verify_tls12_signature(self, message, certificate, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        ClientCertVerifier::verify_tls13_signature(self, message, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// Extracts the public key from a certificate of any X.509 version, including v1.
pub fn public_key(certificate: &CertificateDer) -> Result<SubjectPublicKeyInfoDer<'static>, Error> {
    let anchor = webpki::anchor_from_trusted_cert(certificate);
    Ok(webpki::spki_for_anchor(&anchor.map_err(|_| CertificateError::BadEncoding)?))
}

fn is_signature_valid(
    key: &SubjectPublicKeyInfoDer,
    mut algorithms: impl Iterator<Item = &'static dyn SignatureVerificationAlgorithm>,
    message: &[u8],
    signature: &[u8],
) -> bool {
    RawPublicKeyEntity::try_from(key).is_ok_and(|key| {
        algorithms.any(|algorithm| key.verify_signature(algorithm, message, signature).is_ok())
    })
}

fn body_of(certificate: &CertificateDer) -> Option<TbsCertificate> {
    Certificate::from_der(certificate).ok().map(|certificate| certificate.tbs_certificate)
}

/// Encodes `value` as DER without the outer tag and length, which is the form in which `webpki`
/// stores names and algorithm identifiers.
fn contents(value: &impl Encode) -> Option<Vec<u8>> {
    Some(AnyRef::from_der(&value.to_der().ok()?).ok()?.value().to_vec())
}

fn refuse(reason: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
    CertificateError::Other(OtherError(Arc::from(reason.into()))).into()
}
