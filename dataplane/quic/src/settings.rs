//! TLS and transport settings, shared by nodes and clients.

use quinn_proto::{
    ClientConfig, EndpointConfig, MtuDiscoveryConfig, RandomConnectionIdGenerator, ServerConfig,
    TransportConfig, VarInt,
    crypto::rustls::{QuicClientConfig, QuicServerConfig},
};
use rustls::pki_types::PrivatePkcs8KeyDer;
use std::{io, sync::Arc, time::Duration};
use tailcast_proto::{Name, message::PROTOCOL};
use tailcast_trust::{Credential, client_provider, provider};

pub use tailcast_trust::SERVER_NAME;

/// Channels that a new connection may open. The allowance grows with use.
pub(crate) const FIRST_CHANNELS: u32 = 64;
/// Enough for 1.3 Gbps on one shard over a 100 ms round trip.
const CHANNEL_WINDOW: u32 = 16 << 20;
const CONNECTION_WINDOW: u32 = 64 << 20;
/// Beyond this the oldest signals are dropped.
const SIGNAL_BUFFER_BYTES: usize = 1 << 20;
const KEEP_ALIVE: Duration = Duration::from_secs(1);
const IDLE_TIMEOUT_MS: u32 = 8000;
/// QUIC stretches its idle timeout to nine first round trips, and a process that is paused in a handshake measures the
/// pause as one. So we end a silent connection ourselves, just after QUIC would have on any real path.
pub(crate) const MAX_SILENCE: Duration = Duration::from_secs(10);

/// A node's own certificate and PKCS #8 key, both DER. Without credentials, clients pin the certificate.
#[derive(Clone)]
pub struct Identity {
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
}

fn transport(max_datagram: usize, channels: u32) -> Arc<TransportConfig> {
    let mut discovery = MtuDiscoveryConfig::default();
    discovery.upper_bound(max_datagram as u16).black_hole_cooldown(Duration::from_secs(10));
    let mut config = TransportConfig::default();
    config
        .max_concurrent_bidi_streams(channels.into())
        .max_concurrent_uni_streams(0u8.into())
        .datagram_receive_buffer_size(Some(SIGNAL_BUFFER_BYTES))
        .datagram_send_buffer_size(SIGNAL_BUFFER_BYTES)
        .stream_receive_window(CHANNEL_WINDOW.into())
        .receive_window(CONNECTION_WINDOW.into())
        .send_window((CONNECTION_WINDOW / 2).into())
        .initial_rtt(Duration::from_millis(30))
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(Some(VarInt::from(IDLE_TIMEOUT_MS).into()))
        .mtu_discovery_config(Some(discovery));
    Arc::new(config)
}

/// With an `identity`, the endpoint can reset the connections of its previous run, so peers notice a restart in
/// one round trip instead of an idle timeout.
pub fn endpoint(max_datagram: usize, identity: Option<&Identity>) -> io::Result<EndpointConfig> {
    let mut config = EndpointConfig::default();
    // Greasing would clear the bit that tells QUIC from software RMA.
    config.grease_quic_bit(false).max_udp_payload_size(max_datagram as u16).map_err(io::Error::other)?;
    if let Some(identity) = identity {
        let secret = ring::hkdf::Salt::new(ring::hkdf::HKDF_SHA256, b"tailcast reset").extract(&identity.key);
        let key = secret
            .expand(&[], ring::hmac::HMAC_SHA256)
            .map_err(|_| io::Error::other("cannot derive a key"))?;
        config.reset_key(Arc::new(ring::hmac::Key::from(key)));
        // The default generator drops ids from a previous run without sending the reset.
        config.cid_generator(|| Box::new(RandomConnectionIdGenerator::new(8)));
        config.min_reset_interval(Duration::from_micros(100));
    }
    Ok(config)
}

pub fn server(identity: &Identity, max_datagram: usize) -> io::Result<ServerConfig> {
    let key = PrivatePkcs8KeyDer::from(identity.key.clone()).into();
    let tls = rustls::ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .and_then(|tls| {
            tls.with_no_client_auth().with_single_cert(vec![identity.certificate.clone().into()], key)
        })
        .map_err(io::Error::other)?;
    server_with(tls, max_datagram)
}

pub fn server_with(mut tls: rustls::ServerConfig, max_datagram: usize) -> io::Result<ServerConfig> {
    tls.alpn_protocols = vec![PROTOCOL.to_vec()];
    let mut config =
        ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls).map_err(io::Error::other)?));
    config.transport_config(transport(max_datagram, FIRST_CHANNELS));
    Ok(config)
}

fn pinned(certificate: &[u8]) -> Result<rustls::ClientConfig, rustls::Error> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(certificate.into())?;
    let builder = rustls::ClientConfig::builder_with_provider(client_provider())
        .with_protocol_versions(&[&rustls::version::TLS13])?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

/// Settings for calling a node of `cluster` that `credential` trusts, or without one, the node that holds `certificate`.
pub fn client(
    credential: Option<&Credential>,
    cluster: Option<&Name>,
    certificate: &[u8],
    max_datagram: usize,
) -> io::Result<ClientConfig> {
    let mut tls = match credential {
        Some(credential) => credential.client(cluster),
        None => pinned(certificate).map_err(io::Error::other)?,
    };
    tls.alpn_protocols = vec![PROTOCOL.to_vec()];
    let mut config = ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).map_err(io::Error::other)?));
    config.transport_config(transport(max_datagram, 0));
    Ok(config)
}
