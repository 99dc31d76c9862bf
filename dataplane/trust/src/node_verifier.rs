//! Makes sure in the handshake that a server is a node of the cluster that was meant.

use crate::{Holder, Revocations};
use rustls::{
    CertificateError, DigitallySignedStruct, Error, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    pki_types::{CertificateDer, ServerName, UnixTime},
};
use std::sync::Arc;
use tailcast_proto::Name;

/// It adds to the checks of `chain`, and takes none away.
#[derive(Debug)]
pub(crate) struct NodeVerifier {
    pub chain: Arc<WebPkiServerVerifier>,
    /// With none, a node of any cluster will do.
    pub clusters: Vec<Name>,
    /// They come from the credential, and not from a topology or a look-up.
    pub are_homes: bool,
    pub revoked: Arc<Revocations>,
}

/// Why a handshake has failed, if that is the fault of this one node, so that another may do.
pub fn fault_of_node(error: &Error) -> Option<String> {
    match error {
        Error::General(why) => Some(why.clone()),
        Error::InvalidCertificate(CertificateError::Expired | CertificateError::ExpiredContext { .. }) => {
            Some("its credential has expired; renew it with `tailcast certs node`".into())
        }
        _ => None,
    }
}

impl ServerCertVerifier for NodeVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verified = self.chain.verify_server_cert(certificate, intermediates, name, ocsp, now)?;
        let holder = Holder::of(certificate).ok_or(CertificateError::BadEncoding)?;
        let cluster = holder.cluster.as_ref().ok_or(CertificateError::InvalidPurpose)?;
        if self.revoked.covers(&holder) {
            return Err(Error::General(format!(
                "the credential of {holder} has been revoked; give it a new one"
            )));
        }
        if !self.clusters.is_empty() && !self.clusters.contains(cluster) {
            let or_credential =
                if self.are_homes { ", or make the credential with that --cluster" } else { "" };
            let meant = Vec::from_iter(self.clusters.iter().map(Name::as_str)).join(" or ");
            return Err(Error::General(format!(
                "it is of cluster {cluster}, not {meant}; correct the address{or_credential}"
            )));
        }
        Ok(verified)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chain.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chain.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chain.supported_verify_schemes()
    }
}
