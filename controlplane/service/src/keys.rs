//! Private keys for certificates.

use rcgen::{KeyPair, PKCS_ECDSA_P256_SHA256};

/// With the default, P-384, signatures would take most of a handshake's time, on a pinned loop.
pub fn new_key() -> Result<KeyPair, rcgen::Error> {
    KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)
}
