//! Which peers' certificates are trusted.
//!
//! `webpki` judges them, but for two kinds that it refuses and that `openssl` makes by default: a
//! certificate of X.509 version 1, and a self-signed one that is itself among the trusted.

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
use webpki::{EndEntityCert, KeyUsage, RawPublicKeyEntity};
use x509_cert::der::{AnyRef, Decode, Encode};
use x509_cert::ext::pkix::BasicConstraints;
use x509_cert::{Certificate, Version};

const VERSION_1_ADVICE: &str = "a certificate of X.509 version 1 must be signed directly by a \
    trusted certificate with no name constraints; trust its issuer, or issue it as version 3";

#[derive(Debug)]
pub struct Verifier {
    trusted: Vec<CertificateDer<'static>>,
    /// Those of the trusted certificates that may vouch for others.
    anchors: Vec<TrustAnchor<'static>>,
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
        let anchors = trusted
            .iter()
            .filter(|certificate| !is_marked_as_leaf(certificate))
            .filter_map(|certificate| webpki::anchor_from_trusted_cert(certificate).ok())
            .map(|anchor| anchor.to_owned())
            .collect();
        Ok(Self { trusted, anchors, is_mandatory, algorithms })
    }

    fn verify(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
        usage: KeyUsage,
    ) -> Result<(), Error> {
        let Err(refusal) = self.verify_chain(leaf, intermediates, now, usage) else {
            return Ok(());
        };
        let certificate = Certificate::from_der(leaf).map_err(|_| CertificateError::BadEncoding)?;
        let body = &certificate.tbs_certificate;
        let is_trusted_itself = body.subject == body.issuer && self.trusted.contains(leaf);
        if !is_trusted_itself {
            if body.version != Version::V1 || body.extensions.is_some() {
                return Err(match refusal {
                    webpki::Error::UnknownIssuer => CertificateError::UnknownIssuer.into(),
                    webpki::Error::CertExpired { .. } => CertificateError::Expired.into(),
                    refusal => refuse(refusal),
                });
            }
            if self.is_signed_by_anchor(&certificate) != Some(true) {
                return Err(refuse(VERSION_1_ADVICE));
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
        usage: KeyUsage,
    ) -> Result<(), webpki::Error> {
        let algorithms = self.algorithms.all;
        EndEntityCert::try_from(leaf)?
            .verify_for_usage(algorithms, &self.anchors, intermediates, now, usage, None, None)
            .map(drop)
    }

    /// With no extensions and no intermediates, there is nothing else to check of a chain.
    fn is_signed_by_anchor(&self, certificate: &Certificate) -> Option<bool> {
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
        Some(self.anchors.iter().filter(may_have_issued).any(has_signed))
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
        self.verify(leaf, intermediates, now, KeyUsage::client_auth())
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
        self.verify(leaf, intermediates, now, KeyUsage::server_auth())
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

/// The key in a certificate of any version.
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

fn is_marked_as_leaf(certificate: &CertificateDer) -> bool {
    Certificate::from_der(certificate).is_ok_and(|certificate| {
        matches!(
            certificate.tbs_certificate.get(),
            Ok(Some((_, BasicConstraints { ca: false, .. })))
        )
    })
}

/// A value's DER without its tag and length, which is how `webpki` holds names and algorithms.
fn contents(value: &impl Encode) -> Option<Vec<u8>> {
    Some(AnyRef::from_der(&value.to_der().ok()?).ok()?.value().to_vec())
}

fn refuse(reason: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
    CertificateError::Other(OtherError(Arc::from(reason.into()))).into()
}
