//! A key, its certificate and the authorities to trust, as TLS settings.

use crate::{
    Holder, Need, Revocation, Revocations, Signed,
    node_verifier::NodeVerifier,
    password,
    provider::{client_provider, provider},
    signature::Domain,
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    client::{Resumption, WebPkiServerVerifier},
    pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
    server::{WebPkiClientVerifier, danger::ClientCertVerifier},
    sign::{CertifiedKey, SingleCertAndKey},
    version::TLS13,
};
use std::{sync::Arc, time::SystemTime};
use tailcast_proto::{Name, Time};

/// PEM is ASCII, so this undoes a byte-order mark and UTF-16.
pub fn plain_pem(bytes: &[u8]) -> Vec<u8> {
    bytes.iter().copied().filter(|byte| (1..0x80).contains(byte)).collect()
}

/// Neither side resumes sessions, so that every connection shows a current certificate.
#[derive(Clone)]
pub struct Credential {
    pub holder: Holder,
    pub server: Arc<ServerConfig>,
    /// It also takes a client without a certificate, which must then show a password.
    pub kafka_server: Arc<ServerConfig>,
    own: Arc<CertifiedKey>,
    verifier: Arc<dyn ClientCertVerifier>,
    client: Arc<ClientConfig>,
    server_verifier: Arc<WebPkiServerVerifier>,
    authorities: Arc<[CertificateDer<'static>]>,
    revoked: Arc<Revocations>,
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
        let certificates: Arc<[_]> = certificates.collect();
        authorities.add_parsable_certificates(certificates.iter().cloned());
        let server_verifier =
            WebPkiServerVerifier::builder_with_provider(authorities.clone().into(), provider()).build();
        let builder = WebPkiClientVerifier::builder_with_provider(authorities.clone().into(), provider());
        let verifiers = builder.clone().build().ok().zip(builder.allow_unauthenticated().build().ok());
        let ((verifier, lenient), server_verifier) = verifiers
            .zip(server_verifier.ok())
            .ok_or_else(|| format!("it lacks its authority's certificate; {remedy}"))?;
        let settings = || {
            verifier.verify_client_cert(&own, &[], UnixTime::now())?;
            let mut client = ClientConfig::builder_with_provider(client_provider())
                .with_protocol_versions(&[&TLS13])?
                .with_root_certificates(authorities)
                .with_client_auth_cert(vec![own.clone()], key.clone_key())?;
            client.resumption = Resumption::disabled();
            let own = Arc::new(CertifiedKey::from_der(vec![own], key, &provider())?);
            let server = server_config(&own, verifier.clone())?;
            Ok(Self {
                holder,
                client: client.into(),
                server,
                kafka_server: server_config(&own, lenient)?,
                own,
                verifier,
                server_verifier,
                authorities: certificates,
                revoked: Arc::default(),
            })
        };
        settings().map_err(|error: rustls::Error| {
            format!("it does not hold together ({error}); check the clock, or {remedy}")
        })
    }

    /// The same credential, which trusts none of these.
    pub(crate) fn without(&self, revoked: Arc<Revocations>) -> Self {
        Self { revoked, ..self.clone() }
    }

    /// Only a node knows of any.
    pub fn revocations(&self) -> &Arc<Revocations> {
        &self.revoked
    }

    /// Whether a peer whose certificate TLS has checked may have what it asks for. An error is the reason to give it.
    pub fn check(&self, peer: &Holder, need: Need<'_>, now: Time) -> Result<(), String> {
        self.revoked.check(peer, need, now)
    }

    /// Settings for calling a node of `cluster`, or without one, a server that the user has named.
    pub fn client(&self, cluster: Option<&Name>) -> ClientConfig {
        let clusters = cluster.map_or_else(|| self.holder.homes.clone(), |cluster| vec![cluster.clone()]);
        let verifier = NodeVerifier {
            are_homes: cluster.is_none(),
            chain: self.server_verifier.clone(),
            clusters,
            revoked: self.revoked.clone(),
        };
        let mut client = ClientConfig::clone(&self.client);
        client.dangerous().set_certificate_verifier(Arc::new(verifier));
        client
    }

    /// The holder of a certificate that one of the authorities has issued, and that has not expired.
    pub fn holder_of(&self, certificate: &[u8]) -> Option<Holder> {
        self.verifier.verify_client_cert(&certificate.into(), &[], UnixTime::now()).ok()?;
        Holder::of(certificate)
    }

    /// `None` if the key is not of the kind that `tailcast certs` makes.
    pub fn sign(&self, text: String) -> Option<Signed> {
        let signature = Domain::STATEMENT.sign(&*self.own.key, text.as_bytes())?;
        Some(Signed { text, signature, certificate: BASE64.encode(self.own.cert.first()?) })
    }

    /// Who has signed the text, if that is the holder of a credential that is good at present.
    pub fn signer(&self, signed: &Signed) -> Option<Holder> {
        let certificate = BASE64.decode(&signed.certificate).ok()?;
        let holder = self.holder_of(&certificate).filter(|holder| !self.revoked.covers(holder))?;
        Domain::STATEMENT.verify(&certificate, signed.text.as_bytes(), &signed.signature).then_some(holder)
    }

    /// Fails unless one of the authorities has signed it.
    pub fn revocation_in(&self, signed: &Signed) -> Result<Revocation, String> {
        let has_signed = |authority: &CertificateDer<'_>| {
            Domain::REVOCATION.verify(authority, signed.text.as_bytes(), &signed.signature)
        };
        if !self.authorities.iter().any(has_signed) {
            return Err("the node does not trust the authority that has signed the revocation; give this deployment's with --authority".into());
        }
        signed.text.parse()
    }

    /// It is as secret as the credential itself. `None` if the key is not of the kind that `tailcast certs` makes.
    pub fn password(&self) -> Option<String> {
        password::make(self.own.cert.first()?, &*self.own.key)
    }

    /// The holder of the credential that the password was made from, if this one's authorities have issued that.
    pub fn check_password(&self, user: &str, password: &str) -> Result<Holder, String> {
        let remedy =
            "get one from `tailcast certs password FILE`, with a current credential of this deployment";
        let certificate =
            password::certificate_in(password).ok_or_else(|| format!("the password is wrong; {remedy}"))?;
        match self
            .holder_of(&certificate)
            .ok_or_else(|| format!("the password has expired or is of another authority; {remedy}"))?
        {
            holder if self.revoked.covers(&holder) => Err(holder.revoked()),
            holder if holder.name.as_str() == user => Ok(holder),
            holder => Err(format!("the password is that of {0}; give {0} as the user", holder.name)),
        }
    }
}

fn server_config(
    own: &Arc<CertifiedKey>,
    verifier: Arc<dyn ClientCertVerifier>,
) -> Result<Arc<ServerConfig>, rustls::Error> {
    let mut server = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(own.clone())));
    server.send_tls13_tickets = 0;
    Ok(server.into())
}
