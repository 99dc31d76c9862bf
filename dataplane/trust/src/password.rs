//! A credential as a password, for Kafka clients that use SASL. It is the certificate, signed with the certificate's own
//! key. So a node needs no list of users, and the password has the certificate's rights and ends with it.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use ring::signature::{ECDSA_P256_SHA256_ASN1, UnparsedPublicKey};
use rustls::{SignatureScheme, sign::SigningKey};

/// It has the version.
const PREFIX: &str = "tailcast1.";
/// What is signed begins with this, and no message of TLS does.
const PURPOSE: &[u8] = b"tailcast password 1\0";

/// `None` if the key is not of the kind that `tailcast certs` makes.
pub(crate) fn make(certificate: &[u8], key: &dyn SigningKey) -> Option<String> {
    let signer = key.choose_scheme(&[SignatureScheme::ECDSA_NISTP256_SHA256])?;
    let signature = signer.sign(&[PURPOSE, certificate].concat()).ok()?;
    Some(format!("{PREFIX}{}.{}", BASE64.encode(certificate), BASE64.encode(signature)))
}

/// The certificate, if its key has signed it. That says nothing of who has issued it.
pub(crate) fn certificate_in(password: &str) -> Option<Vec<u8>> {
    let (certificate, signature) = password.trim().strip_prefix(PREFIX)?.split_once('.')?;
    let certificate = BASE64.decode(certificate).ok()?;
    let (_, parsed) = x509_parser::parse_x509_certificate(&certificate).ok()?;
    let key = UnparsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, &parsed.public_key().subject_public_key.data);
    key.verify(&[PURPOSE, &certificate].concat(), &BASE64.decode(signature).ok()?).ok()?;
    Some(certificate)
}
