//! Checks that a certificate's extensions allow the way it is being used, by OpenSSL's rules.
//!
//! These checks are needed because `webpki` ignores `keyUsage`, and ignores the usage restrictions
//! in a trusted certificate. An extension that cannot be parsed allows no use at all.

use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::rfc5280::{ID_KP_CLIENT_AUTH, ID_KP_SERVER_AUTH};
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage, SubjectAltName};
use x509_cert::{TbsCertificate, Version};

/// Whether the peer whose certificate is being checked is the TLS client or the TLS server.
#[derive(Clone, Copy)]
pub enum Purpose {
    Client,
    Server,
}

impl Purpose {
    pub fn usage(self) -> webpki::KeyUsage {
        match self {
            Self::Client => webpki::KeyUsage::client_auth(),
            Self::Server => webpki::KeyUsage::server_auth(),
        }
    }

    fn is_listed_in(self, body: &TbsCertificate) -> bool {
        let wanted = match self {
            Self::Client => ID_KP_CLIENT_AUTH,
            Self::Server => ID_KP_SERVER_AUTH,
        };
        let listed = body.get::<ExtendedKeyUsage>();
        listed.is_ok_and(|listed| listed.is_none_or(|(_, usages)| usages.0.contains(&wanted)))
    }

    pub fn suits_leaf(self, body: &TbsCertificate) -> bool {
        let may_decrypt = matches!(self, Self::Server);
        self.is_listed_in(body)
            && key_usage_allows(body, |key| {
                key.digital_signature()
                    || key.key_agreement()
                    || (may_decrypt && key.key_encipherment())
            })
    }

    /// How many intermediate certificates may follow this certificate in a chain. Returns `None` if
    /// the certificate may not issue certificates for this purpose at all.
    pub fn depth_below_issuer(self, body: &TbsCertificate) -> Option<usize> {
        if !self.is_listed_in(body) || !key_usage_allows(body, KeyUsage::key_cert_sign) {
            return None;
        }
        match body.get::<BasicConstraints>().ok()? {
            Some((_, BasicConstraints { ca, path_len_constraint })) => {
                ca.then(|| path_len_constraint.map_or(usize::MAX, usize::from))
            }
            // Old roots predate `basicConstraints`. Like OpenSSL, accept a self-issued v1
            // certificate, or a certificate whose `keyUsage` allows signing certificates.
            None => {
                let is_old_root = body.version == Version::V1 && body.subject == body.issuer;
                (is_old_root || body.get::<KeyUsage>().ok()?.is_some()).then_some(usize::MAX)
            }
        }
    }
}

fn key_usage_allows(body: &TbsCertificate, allows: impl Fn(&KeyUsage) -> bool) -> bool {
    body.get::<KeyUsage>().is_ok_and(|usage| usage.is_none_or(|(_, usage)| allows(&usage)))
}

pub fn has_unknown_critical_extension(body: &TbsCertificate) -> bool {
    let known = [BasicConstraints::OID, KeyUsage::OID, ExtendedKeyUsage::OID, SubjectAltName::OID];
    body.extensions.iter().flatten().any(|one| one.critical && !known.contains(&one.extn_id))
}
