//! A credential as a password, for Kafka clients that use SASL. It is the certificate, signed with the certificate's own
//! key. So a node needs no list of users, and the password has the certificate's rights and ends with it.

use crate::signature::Domain;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use rustls::sign::SigningKey;

/// It has the version.
const PREFIX: &str = "tailcast1.";

/// `None` if the key is not of the kind that `tailcast certs` makes.
pub(crate) fn make(certificate: &[u8], key: &dyn SigningKey) -> Option<String> {
    Some(format!("{PREFIX}{}.{}", BASE64.encode(certificate), Domain::PASSWORD.sign(key, certificate)?))
}

/// The certificate, if its key has signed it. That says nothing of who has issued it.
pub(crate) fn certificate_in(password: &str) -> Option<Vec<u8>> {
    let (certificate, signature) = password.trim().strip_prefix(PREFIX)?.split_once('.')?;
    let certificate = BASE64.decode(certificate).ok()?;
    Domain::PASSWORD.verify(&certificate, &certificate, signature).then_some(certificate)
}
