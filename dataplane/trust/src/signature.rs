//! Signatures over what is passed on or stored outside TLS.

use crate::provider::provider;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use rustls::{SignatureScheme, sign::SigningKey};
use serde::{Deserialize, Serialize};

/// What is signed begins with one of these, which no message of TLS does. Each ends with its format's version.
#[derive(Clone, Copy)]
pub(crate) struct Domain(&'static [u8]);

impl Domain {
    pub const PASSWORD: Self = Self(b"tailcast password 1\0");
    pub const REVOCATION: Self = Self(b"tailcast revocation 1\0");
    pub const STATEMENT: Self = Self(b"tailcast statement 1\0");

    /// In base64. `None` if the key is not of a kind that `tailcast certs` makes.
    pub fn sign(self, key: &dyn SigningKey, bytes: &[u8]) -> Option<String> {
        let schemes = [SignatureScheme::ECDSA_NISTP256_SHA256, SignatureScheme::ECDSA_NISTP384_SHA384];
        Some(BASE64.encode(key.choose_scheme(&schemes)?.sign(&[self.0, bytes].concat()).ok()?))
    }

    /// Whether the certificate's key has made the signature. That says nothing of who has issued the certificate.
    pub fn verify(self, certificate: &[u8], bytes: &[u8], signature: &str) -> bool {
        let Ok((_, parsed)) = x509_parser::parse_x509_certificate(certificate) else { return false };
        let Ok(signature) = BASE64.decode(signature) else { return false };
        let key = &parsed.public_key().subject_public_key.data;
        let message = [self.0, bytes].concat();
        let algorithms = provider().signature_verification_algorithms.all;
        algorithms.iter().any(|algorithm| algorithm.verify_signature(key, &message, &signature).is_ok())
    }
}

/// A text that anyone may pass on, and nobody alter.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signed {
    pub text: String,
    pub(crate) signature: String,
    /// The signer's, in base64. An authority's is left out, since every credential has it.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub(crate) certificate: String,
}
