//! The cryptography that TLS and signatures use.

use rustls::{
    NamedGroup,
    crypto::{CryptoProvider, ring::kx_group},
};
use std::sync::Arc;

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but it builds with a C compiler alone")]
pub fn provider() -> Arc<CryptoProvider> {
    let kx_groups = vec![kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    CryptoProvider { kx_groups, ..rustls::crypto::ring::default_provider() }.into()
}

/// It does not offer P-384. A server would ask for that in a further round trip, and spend most of a handshake's time
/// on it, on a pinned loop. X25519 is as strong as the certificates' P-256.
pub fn client_provider() -> Arc<CryptoProvider> {
    let mut provider = Arc::unwrap_or_clone(provider());
    provider.kx_groups.retain(|group| group.name() != NamedGroup::secp384r1);
    provider.into()
}
