//! Accepts the admin API's connections, within limits, and by mutual TLS if the node has a credential.

use crate::Principal;
use axum::{
    Json, Router,
    http::{Request, StatusCode, header::CONNECTION},
};
use hyper::{
    body::Incoming,
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use std::{
    convert::Infallible,
    net::IpAddr,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};
use tailcast_api::Failure;
use tailcast_trust::{Actor, CredentialFile, DenialSink, Holder, Need, Quotas};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    task::JoinHandle,
    time::timeout,
};
use tokio_rustls::TlsAcceptor;

/// For the handshake, and for the head of each request.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HEAD_BYTES: usize = 64 << 10;
const TLS_HANDSHAKE: u8 = 22;
/// An open connection's credential is checked this often.
const REVIEW_EVERY: Duration = Duration::from_secs(2);
const CONNECT: &str = "connect to the admin API";

/// The addresses of a connection.
#[derive(Clone, Copy)]
pub struct Ends {
    pub local: IpAddr,
    pub remote: IpAddr,
}

/// A connection's share of the limit. One that gets a consumer's connection permit releases it, so that
/// consumers cannot crowd out the API.
#[derive(Clone)]
pub struct Slot(Arc<Mutex<Option<OwnedSemaphorePermit>>>);

impl Slot {
    pub fn release(&self) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).take();
    }
}

/// What a listener needs to ask its peers for a credential.
pub struct Tls {
    pub credential: Arc<CredentialFile>,
    pub quotas: Arc<Quotas>,
    /// Told of each connection that is refused or ended.
    pub deny: DenialSink,
}

/// Starts a task that serves `router` to `max_connections` peers at once, and closes the connections of any more. Each
/// request is given its [`Principal`], its [`Ends`] and its [`Slot`] as extensions.
pub fn serve(
    listener: TcpListener,
    router: Router,
    tls: Option<Tls>,
    max_connections: usize,
) -> JoinHandle<Infallible> {
    tokio::spawn(accept(listener, router, tls.map(Arc::new), max_connections))
}

async fn accept(
    listener: TcpListener,
    router: Router,
    tls: Option<Arc<Tls>>,
    max_connections: usize,
) -> Infallible {
    let room = Arc::new(Semaphore::new(max_connections));
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        if let Ok(permit) = room.clone().try_acquire_owned() {
            let slot = Slot(Arc::new(Mutex::new(Some(permit))));
            let tls = tls.clone();
            let router = router.clone();
            tokio::spawn(async move { admit(socket, tls.as_deref(), router, &slot).await });
        }
    }
}

async fn admit(socket: TcpStream, tls: Option<&Tls>, router: Router, slot: &Slot) -> Option<()> {
    socket.set_nodelay(true).ok()?;
    let [local, remote] =
        [socket.local_addr(), socket.peer_addr()].map(|end| Some(end.ok()?.ip().to_canonical()));
    let ends = Ends { local: local?, remote: remote? };
    let Some(tls) = tls else { return answer(socket, router, Principal::Anyone, ends, slot).await };
    let deny = |why: String| (tls.deny)(Actor::at(ends.remote).denial(CONNECT, why));
    let mut first = [0];
    timeout(HEAD_TIMEOUT, socket.peek(&mut first)).await.ok()?.ok().filter(|len| *len > 0)?;
    if first != [TLS_HANDSHAKE] {
        let error = "the node needs a credential; give one with --credential or TAILCAST_CREDENTIAL, or from another \
                     node with `credential` in its config";
        deny(error.into());
        return refuse(socket, StatusCode::UNAUTHORIZED, error.into(), ends, slot).await;
    }
    let accepting = TlsAcceptor::from(tls.credential.current().server.clone()).accept(socket).into_fallible();
    match timeout(HEAD_TIMEOUT, accepting).await.ok()? {
        Ok(socket) => {
            let holder = Holder::of(socket.get_ref().1.peer_certificates()?.first()?)?;
            answer_holder(socket, router, tls, holder.into(), ends, slot).await
        }
        Err((error, mut socket)) => {
            deny(error.to_string());
            // Closing with its request unread would reset the connection, and the client would never see the alert.
            socket.shutdown().await.ok()?;
            timeout(HEAD_TIMEOUT, tokio::io::copy(&mut socket, &mut tokio::io::sink())).await.ok().map(drop)
        }
    }
}

/// The connection counts against its holder's quota, and ends with the credential.
async fn answer_holder(
    socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    router: Router,
    tls: &Tls,
    holder: Arc<Holder>,
    ends: Ends,
    slot: &Slot,
) -> Option<()> {
    let actor = Actor { holder: Some(holder.clone()), ..Actor::at(ends.remote) };
    let _permit = match tls.quotas.connect(&holder) {
        Ok(permit) => permit,
        Err(why) => {
            (tls.deny)(actor.denial(CONNECT, &why));
            return refuse(socket, StatusCode::SERVICE_UNAVAILABLE, why, ends, slot).await;
        }
    };
    let distrusted = async {
        loop {
            tokio::time::sleep(REVIEW_EVERY).await;
            if let Err(why) = tls.credential.check(&holder, Need::AnyCredential) {
                return (tls.deny)(actor.denial("keep a connection to the admin API", why));
            }
        }
    };
    tokio::select! {
        ended = answer(socket, router, Principal::Authenticated(holder.clone()), ends, slot) => ended,
        () = distrusted => None,
    }
}

/// Gives the reason in answer to the first request, so that a refused connection cannot be kept open.
async fn refuse(
    socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    status: StatusCode,
    error: String,
    ends: Ends,
    slot: &Slot,
) -> Option<()> {
    let refusal = Router::new().fallback((status, [(CONNECTION, "close")], Json(Failure { error })));
    answer(socket, refusal, Principal::Anyone, ends, slot).await
}

async fn answer(
    socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    router: Router,
    principal: Principal,
    ends: Ends,
    slot: &Slot,
) -> Option<()> {
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(principal.clone());
        request.extensions_mut().insert(ends);
        request.extensions_mut().insert(slot.clone());
        router.call(request)
    });
    let mut server = http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
    server.serve_connection(TokioIo::new(socket), service).await.ok()
}
