//! Parses the TLS protocol and cipher directives, which use OpenSSL's names. Herald never enables a
//! protocol version or a cipher suite that OpenSSL would exclude under the same settings.

use rustls::crypto::ring::cipher_suite as ring;
use rustls::version::{TLS12, TLS13};
use rustls::{SupportedCipherSuite, SupportedProtocolVersion};

/// A cipher suite, and the space-separated OpenSSL words that select it. The first word is the
/// suite's name.
type Row = (SupportedCipherSuite, &'static str);

static TLS13_SUITES: [Row; 3] = [
    (ring::TLS13_AES_256_GCM_SHA384, "TLS_AES_256_GCM_SHA384"),
    (ring::TLS13_CHACHA20_POLY1305_SHA256, "TLS_CHACHA20_POLY1305_SHA256"),
    (ring::TLS13_AES_128_GCM_SHA256, "TLS_AES_128_GCM_SHA256"),
];

static TLS12_SUITES: [Row; 6] = [
    (
        ring::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
        "ECDHE-ECDSA-AES256-GCM-SHA384 ECDSA aECDSA AES AESGCM AES256",
    ),
    (
        ring::TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
        "ECDHE-RSA-AES256-GCM-SHA384 aRSA AES AESGCM AES256",
    ),
    (
        ring::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
        "ECDHE-ECDSA-CHACHA20-POLY1305 ECDSA aECDSA CHACHA20",
    ),
    (
        ring::TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
        "ECDHE-RSA-CHACHA20-POLY1305 aRSA CHACHA20",
    ),
    (
        ring::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
        "ECDHE-ECDSA-AES128-GCM-SHA256 ECDSA aECDSA AES AESGCM AES128",
    ),
    (
        ring::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
        "ECDHE-RSA-AES128-GCM-SHA256 aRSA AES AESGCM AES128",
    ),
];

/// OpenSSL keywords that match all of Herald's TLS 1.2 suites.
const KEYWORDS_FOR_ALL: &str = "ALL DEFAULT HIGH TLSv1.2 ECDH ECDHE EECDH kECDHE kEECDH";
/// OpenSSL keywords that match none of Herald's suites. To OpenSSL, `RSA` means RSA key exchange,
/// and a hash name such as `SHA256` means a suite with a separate MAC. Herald has neither kind.
const KEYWORDS_FOR_NONE: &str = "MEDIUM LOW EXP EXPORT NULL aNULL eNULL COMPLEMENTOFDEFAULT \
    COMPLEMENTOFALL SSLv2 SSLv3 TLSv1 TLSv1.0 RSA kRSA DH DHE EDH kDHE kEDH ADH AECDH DSS aDSS PSK \
    SRP DES 3DES RC2 RC4 IDEA SEED CAMELLIA ARIA AESCCM AESCCM8 CBC MD5 SHA SHA1 SHA256 SHA384";

/// Parses the `tls-protocols` directive. TLS 1.0 and 1.1 may be named, but are never enabled.
pub fn versions(protocols: &str) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
    if protocols.is_empty() {
        return Ok(vec![&TLS13, &TLS12]);
    }
    let mut versions = Vec::new();
    for name in protocols.split_whitespace() {
        match name.to_ascii_lowercase().as_str() {
            "tlsv1" | "tlsv1.1" => {}
            "tlsv1.2" => versions.push(&TLS12),
            "tlsv1.3" => versions.push(&TLS13),
            _ => return Err(format!("tls-protocols names the unknown protocol {name:?}")),
        }
    }
    if versions.is_empty() {
        return Err("tls-protocols must include TLSv1.2 or TLSv1.3".into());
    }
    Ok(versions)
}

/// Chooses the cipher suites from `tls-ciphersuites` (TLS 1.3) and `tls-ciphers` (TLS 1.2). Each
/// directive is ignored unless its protocol version is in `versions`.
pub fn select(
    versions: &[&SupportedProtocolVersion],
    ciphersuites: &str,
    ciphers: &str,
) -> Result<Vec<SupportedCipherSuite>, String> {
    let mut rows = Vec::new();
    if versions.contains(&&TLS13) {
        rows.extend(require_some("tls-ciphersuites", tls13_suites(ciphersuites), &TLS13_SUITES)?);
    }
    if versions.contains(&&TLS12) {
        rows.extend(require_some("tls-ciphers", tls12_suites(ciphers)?, &TLS12_SUITES)?);
    }
    Ok(rows.iter().map(|row| row.0).collect())
}

fn require_some(directive: &str, chosen: Vec<Row>, all: &[Row]) -> Result<Vec<Row>, String> {
    if chosen.is_empty() {
        let names: Vec<_> = all.iter().filter_map(|row| row.1.split(' ').next()).collect();
        return Err(format!("{directive} selects none of Herald's suites: {}", names.join(":")));
    }
    Ok(chosen)
}

fn tls13_suites(list: &str) -> Vec<Row> {
    if list.is_empty() {
        return TLS13_SUITES.into();
    }
    let find = |name: &str| TLS13_SUITES.iter().find(|row| row.1 == name.trim()).copied();
    list.split(':').filter_map(find).collect()
}

/// Evaluates an OpenSSL cipher list. A plain term adds the matching suites. The prefix `-` removes
/// them, `!` removes them permanently, and `+` moves them to the end of the list.
fn tls12_suites(list: &str) -> Result<Vec<Row>, String> {
    if list.is_empty() {
        return Ok(TLS12_SUITES.into());
    }
    let (mut chosen, mut allowed) = (Vec::<Row>::new(), TLS12_SUITES.to_vec());
    for term in list.split([':', ',', ' ']).filter(|term| !term.is_empty()) {
        let selector = term.strip_prefix(['!', '-', '+']).unwrap_or(term);
        let is_selected = |row: &Row| selector.split('+').all(|word| selects(word, row));
        match term.as_bytes()[0] {
            b'@' if term == "@STRENGTH" => chosen.sort_by_key(|row| selects("AES128", row)),
            b'+' => chosen.sort_by_key(is_selected),
            b'-' if is_understood(selector) => chosen.retain(|row| !is_selected(row)),
            b'!' if is_understood(selector) => {
                chosen.retain(|row| !is_selected(row));
                allowed.retain(|row| !is_selected(row));
            }
            b'@' | b'-' | b'!' => {
                return Err(format!("tls-ciphers: Herald cannot honour {term:?}; list names"));
            }
            _ => {
                let is_new = |row: &Row| !chosen.iter().any(|other| other.1 == row.1);
                let added: Vec<_> =
                    allowed.iter().copied().filter(is_selected).filter(is_new).collect();
                chosen.extend(added);
            }
        }
    }
    Ok(chosen)
}

fn selects(word: &str, row: &Row) -> bool {
    has_word(KEYWORDS_FOR_ALL, word) || has_word(row.1, word)
}

/// Whether Herald knows exactly which cipher suites `selector` matches. Only then can Herald safely
/// apply an exclusion such as `!kRSA`, whose selector is `kRSA`. A word with a hyphen is the name
/// of a single suite, and so is always understood.
fn is_understood(selector: &str) -> bool {
    selector.split('+').all(|word| {
        word.contains('-')
            || has_word(KEYWORDS_FOR_NONE, word)
            || TLS12_SUITES.iter().any(|row| selects(word, row))
    })
}

fn has_word(words: &str, word: &str) -> bool {
    words.split_whitespace().any(|known| known == word)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(list: &str) -> Vec<&'static str> {
        tls12_suites(list).unwrap().iter().filter_map(|row| row.1.split(' ').next()).collect()
    }

    #[test]
    fn cipher_lists_select_in_their_own_order() {
        let (small, large) = ("ECDHE-RSA-AES128-GCM-SHA256", "ECDHE-RSA-AES256-GCM-SHA384");
        assert_eq!(names("DEFAULT:!MEDIUM").len(), 6);
        assert_eq!(names(&format!("{small}:DES-CBC3-SHA:{large}")), [small, large]);
        assert_eq!(names("EECDH+AESGCM:!ECDSA:+AES256"), [small, large]);
        assert_eq!(names("aRSA:-AES:-CHACHA20:aRSA+AES128:aRSA+AES:@STRENGTH"), [large, small]);
    }

    #[test]
    fn a_restriction_that_is_not_understood_is_refused() {
        for list in ["HIGH:!FIPS", "HIGH:-", "DEFAULT:@SECLEVEL=3"] {
            assert!(tls12_suites(list).is_err(), "{list}");
        }
    }

    #[test]
    fn a_banned_suite_never_comes_back_and_none_comes_twice() {
        let mut rng = fastrand::Rng::with_seed(5);
        let terms = ["ALL", "AES", "-aRSA", "+ECDSA", "AES128", "é", "+", "@STRENGTH", "!AES128"];
        for _ in 0..1000 {
            let list: Vec<_> = (0..6).map(|_| rng.choice(terms).unwrap()).collect();
            let chosen = names(&list.join(":"));
            assert!(!(list.contains(&"!AES128") && chosen.concat().contains("AES128")), "{list:?}");
            assert!((0..chosen.len()).all(|index| !chosen[..index].contains(&chosen[index])));
        }
    }
}
