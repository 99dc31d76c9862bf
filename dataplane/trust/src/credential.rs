//! A key, its certificate and the authorities to trust, as TLS settings.

use crate::{Holder, Need};
use rustls::{
    ClientConfig, NamedGroup, RootCertStore, ServerConfig,
    client::Resumption,
    crypto::{CryptoProvider, ring::kx_group},
    pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
    server::WebPkiClientVerifier,
    version::TLS13,
};
use std::{sync::Arc, time::SystemTime};

/// The name in every node's certificate, and in no client's.
pub const SERVER_NAME: &str = "tailcast";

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

/// PEM is ASCII, so this undoes a byte-order mark and UTF-16.
pub fn plain_pem(bytes: &[u8]) -> Vec<u8> {
    bytes.iter().copied().filter(|byte| (1..0x80).contains(byte)).collect()
}

/// Neither side resumes sessions, so that every connection shows a current certificate.
pub struct Credential {
    pub holder: Holder,
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
}

impl Credential {
    /// Takes PEM with a private key, the holder's certificate, and after it those of the authorities.
    /// An error never quotes it.
    pub fn parse(pem: &[u8]) -> Result<Self, String> {
        let pem = plain_pem(pem);
        let remedy = "make one with `tailcast certs node` or `tailcast certs client`";
        let key =
            PrivateKeyDer::from_pem_slice(&pem).map_err(|_| format!("it holds no private key; {remedy}"))?;
        let mut certificates = CertificateDer::pem_slice_iter(&pem).map_while(Result::ok);
        let own = certificates.next().and_then(|own| Some((Holder::of(&own)?, own)));
        let (holder, own) =
            own.ok_or_else(|| format!("it holds no node's or client's certificate; {remedy}"))?;
        holder.check(Need::AnyCredential, SystemTime::now().into())?;
        let mut authorities = RootCertStore::empty();
        authorities.add_parsable_certificates(certificates);
        let verifier =
            WebPkiClientVerifier::builder_with_provider(authorities.clone().into(), provider()).build();
        let verifier = verifier.map_err(|_| format!("it lacks its authority's certificate; {remedy}"))?;
        let settings = || {
            verifier.verify_client_cert(&own, &[], UnixTime::now())?;
            let mut client = ClientConfig::builder_with_provider(client_provider())
                .with_protocol_versions(&[&TLS13])?
                .with_root_certificates(authorities)
                .with_client_auth_cert(vec![own.clone()], key.clone_key())?;
            let mut server = ServerConfig::builder_with_provider(provider())
                .with_protocol_versions(&[&TLS13])?
                .with_client_cert_verifier(verifier)
                .with_single_cert(vec![own], key)?;
            client.resumption = Resumption::disabled();
            server.send_tls13_tickets = 0;
            Ok(Self { holder, client: client.into(), server: server.into() })
        };
        settings().map_err(|error: rustls::Error| {
            format!("it does not hold together ({error}); check the clock, or {remedy}")
        })
    }
}
