//! Private keys, checked here so that one that the card would refuse costs no PIN.

use std::ops::RangeInclusive;
use std::path::Path;

use pkcs1::RsaPrivateKeyRef;
use pkcs8::der::Decode;
use pkcs8::der::asn1::AnyRef;
use pkcs8::{ObjectIdentifier, PrivateKeyInfoRef};
use sec1::EcPrivateKey;
use secure_msg::tlv;

use super::text::{self, Bytes, bad};
use super::{Remark, pem};
use crate::Result;

const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const ELLIPTIC: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const RSA_BITS: RangeInclusive<usize> = 2048..=4096;
const DSA: &str = "a DSA key";
const UNNAMED_CURVE: &str = "a key whose curve is spelt out and not named";

/// The one key of a file, in DER.
pub(super) fn read(path: &Path, remark: Remark) -> Result<Bytes> {
    let file = text::name(path);
    let keys = pem::blocks(path, "private key", |label| label.ends_with("PRIVATE KEY"), remark)?;
    let Ok([(_, key)]) = <[_; 1]>::try_from(keys) else {
        return Err(bad(file, "it holds several private keys: keep only the card's"));
    };
    match kind_of_key(&key.der) {
        Some(KeyKind::Supported) => Ok(key.der),
        Some(KeyKind::Unsupported(kind)) => Err(bad(
            file,
            format_args!(
                "it is {kind}, and the card takes P-256, P-384, Ed25519, or RSA of 2048 to 4096 \
                 bits. Make a key with `openssl genpkey -algorithm EC -pkeyopt \
                 ec_paramgen_curve:P-256`, and a certificate for it"
            ),
        )),
        None => Err(bad(file, "it holds no whole private key")),
    }
}

/// Whether the card takes a key.
enum KeyKind {
    Supported,
    /// What it is instead, such as `a DSA key`.
    Unsupported(String),
}

/// `None` if `der` is not PKCS #8, PKCS #1 or SEC 1.
fn kind_of_key(der: &[u8]) -> Option<KeyKind> {
    if let Ok(key) = PrivateKeyInfoRef::from_der(der) {
        let curve = key.algorithm.parameters.map(AnyRef::decode_as);
        return match (key.algorithm.oid, curve) {
            (RSA, _) => rsa_size(key.private_key.as_bytes()),
            (ELLIPTIC, Some(Ok(curve))) => Some(named_kind(curve)),
            (algorithm, _) => Some(named_kind(algorithm)),
        };
    }
    if let Ok(key) = EcPrivateKey::from_der(der) {
        let curve = key.parameters.and_then(|parameters| parameters.named_curve());
        return Some(curve.map_or(KeyKind::Supported, named_kind));
    }
    rsa_size(der).or_else(|| name_by_shape(der).map(|name| KeyKind::Unsupported(name.into())))
}

fn rsa_size(der: &[u8]) -> Option<KeyKind> {
    let bits = 8 * RsaPrivateKeyRef::from_der(der).ok()?.modulus.as_bytes().len();
    Some(if RSA_BITS.contains(&bits) {
        KeyKind::Supported
    } else {
        KeyKind::Unsupported(format!("an RSA key of {bits} bits"))
    })
}

/// By the identifier of its algorithm or its curve.
fn named_kind(name: ObjectIdentifier) -> KeyKind {
    let description = match name.to_string().as_str() {
        // P-256, P-384 and Ed25519.
        "1.2.840.10045.3.1.7" | "1.3.132.0.34" | "1.3.101.112" => return KeyKind::Supported,
        "1.3.132.0.35" => "a P-521 key",
        "1.3.132.0.10" => "a secp256k1 key",
        "1.3.101.113" => "an Ed448 key",
        "1.3.101.110" | "1.3.101.111" => "a key for key exchange, which cannot sign",
        "1.2.840.10040.4.1" => DSA,
        "1.2.840.113549.1.1.10" => "an RSA-PSS key",
        brainpool if brainpool.starts_with("1.3.36.3.3.2.8.") => "a Brainpool key",
        _ if name == ELLIPTIC => UNNAMED_CURVE,
        _ => "a key of another kind",
    };
    KeyKind::Unsupported(description.into())
}

/// OpenSSL writes two more forms, which the decoders do not read. They need only a name for the error.
fn name_by_shape(der: &[u8]) -> Option<&'static str> {
    const INTEGER: u16 = 0x02;
    const OCTETS: u16 = 0x04;
    const SEQUENCE: u16 = 0x30;
    const CURVE: u16 = 0xA0;
    let [(SEQUENCE, fields)] = tlv::parse(der).ok()?[..] else { return None };
    match tlv::parse(fields).ok()?[..] {
        [(INTEGER, _), (OCTETS, _), (CURVE, _), ..] => Some(UNNAMED_CURVE),
        [(INTEGER, _), _, _, _, _, _] => Some(DSA),
        _ => None,
    }
}
