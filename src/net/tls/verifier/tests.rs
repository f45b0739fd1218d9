//! Tests of certificate verification. Each expected result is what `openssl verify -purpose` gives.

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, CustomExtension, DnType,
    ExtendedKeyUsagePurpose, IsCa, KeyPair, KeyUsagePurpose,
};

use super::*;

type Issued = CertifiedIssuer<'static, KeyPair>;

/// Builds a certificate chain, and returns whether the verifier accepts it. Each string in `chain`
/// lists one certificate's properties. The first certificate is trusted, each certificate signs the
/// next, and the last is the peer's.
fn accepts(purpose: Purpose, chain: &[&str]) -> bool {
    let mut issued: Vec<Issued> = Vec::new();
    for (depth, words) in chain.iter().enumerate() {
        let (parameters, key) = (parameters(depth, words), KeyPair::generate().unwrap());
        let next = match issued.last() {
            None => Issued::self_signed(parameters, key),
            Some(issuer) => Issued::signed_by(parameters, key, issuer),
        };
        issued.push(next.unwrap());
    }
    let chain: Vec<_> = issued.iter().map(|one| one.der().clone()).collect();
    #[allow(deprecated, reason = "`ring` is the server's provider too")]
    let algorithms = rustls::crypto::ring::default_provider().signature_verification_algorithms;
    let verifier = Verifier::new(vec![chain[0].clone()], true, algorithms).unwrap();
    let intermediates = chain.get(1..chain.len() - 1).unwrap_or_default();
    verifier.verify(&chain[chain.len() - 1], intermediates, UnixTime::now(), purpose).is_ok()
}

fn parameters(depth: usize, words: &str) -> CertificateParams {
    let mut made = CertificateParams::new(["localhost".to_string()]).unwrap();
    made.distinguished_name.push(DnType::CommonName, depth.to_string());
    for word in words.split_whitespace() {
        match word {
            "ca" => made.is_ca = IsCa::Ca(BasicConstraints::Unconstrained),
            "ca:0" => made.is_ca = IsCa::Ca(BasicConstraints::Constrained(0)),
            "leaf" => made.is_ca = IsCa::ExplicitNoCa,
            "signs" => made.key_usages.push(KeyUsagePurpose::DigitalSignature),
            "issues" => made.key_usages.push(KeyUsagePurpose::KeyCertSign),
            "enciphers" => made.key_usages.push(KeyUsagePurpose::KeyEncipherment),
            "client" => made.extended_key_usages.push(ExtendedKeyUsagePurpose::ClientAuth),
            "server" => made.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth),
            "strange" => {
                let mut extension = CustomExtension::from_oid_content(&[2, 999, 1], vec![5, 0]);
                extension.set_criticality(true);
                made.custom_extensions.push(extension);
            }
            _ => panic!("{word}"),
        }
    }
    made
}

#[test]
fn every_certificate_of_a_chain_must_suit_its_use() {
    let cases: &[(&[&str], [bool; 2])] = &[
        (&["ca", "leaf"], [true, true]),
        (&["ca issues", "ca:0 issues", "leaf signs client"], [true, false]),
        (&["issues", "leaf"], [true, true]),
        (&["", "leaf"], [false, false]),
        (&["signs client", "leaf"], [false, false]),
        (&["leaf", "leaf"], [false, false]),
        (&["ca signs", "leaf"], [false, false]),
        (&["ca server", "leaf"], [false, true]),
        (&["ca:0", "leaf"], [true, true]),
        (&["ca:0", "ca", "leaf"], [false, false]),
        (&["ca", "ca signs", "leaf"], [false, false]),
        (&["ca", "leaf enciphers"], [false, true]),
        (&["leaf server"], [false, true]),
        (&["signs client"], [true, false]),
    ];
    for (chain, expected) in cases {
        let accepted = [Purpose::Client, Purpose::Server].map(|purpose| accepts(purpose, chain));
        assert_eq!(accepted, *expected, "{chain:?}");
    }
}

#[test]
fn a_peer_marked_as_an_authority_is_held_to_the_same_rules() {
    assert!(accepts(Purpose::Client, &["ca", "ca"]));
    for chain in [["ca", "ca server"], ["ca", "ca issues"], ["ca", "ca strange"], ["leaf", "ca"]] {
        assert!(!accepts(Purpose::Client, &chain), "{chain:?}");
    }
}
