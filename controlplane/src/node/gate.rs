//! Accepts the admin API's connections, within limits, and by mutual TLS if the node has a credential.

use super::{Node, admin};
use axum::{
    Json, Router,
    http::{Request, StatusCode},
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
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};
use tailcast_api::Failure;
use tailcast_trust::Holder;
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};
use tokio_rustls::TlsAcceptor;

/// For the handshake, and for the head of each request.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_CONNECTIONS: usize = 65_536;
const MAX_READ_ONLY_CONNECTIONS: usize = 256;
const TLS_HANDSHAKE: u8 = 22;

/// Who has sent a request. `None` on a node without a credential, where anyone may do anything.
#[derive(Clone)]
pub struct Visitor(pub Option<Arc<Holder>>);

/// A connection's share of the limit. One that gets a seat gives it up, so that consumers cannot crowd out the API.
#[derive(Clone)]
pub struct Place(Arc<Mutex<Option<OwnedSemaphorePermit>>>);

impl Place {
    pub fn give_up(&self) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).take();
    }
}

pub async fn serve(listener: TcpListener, node: Arc<Node>) -> Infallible {
    let router = admin::router(node.clone());
    // Half of the open files may be taken by seats, and a quarter stays for the node's own use.
    accept(listener, (tailcast_cache::grant::seats() / 2).min(MAX_CONNECTIONS), |socket, place| {
        let (node, router) = (node.clone(), router.clone());
        async move { admit(socket, &node, router, &place).await }
    })
    .await
}

/// In plain HTTP, whether or not the node has a credential.
pub async fn serve_read_only(listener: TcpListener, node: Arc<Node>) -> Infallible {
    let router = admin::read_only_router(node);
    accept(listener, MAX_READ_ONLY_CONNECTIONS, |socket, place| {
        let router = router.clone();
        async move { answer(socket, router, Visitor(None), &place).await }
    })
    .await
}

async fn accept<F: Future<Output = Option<()>> + Send + 'static>(
    listener: TcpListener,
    most: usize,
    take: impl Fn(TcpStream, Place) -> F,
) -> Infallible {
    let room = Arc::new(Semaphore::new(most));
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        if let Ok(place) = room.clone().try_acquire_owned() {
            tokio::spawn(take(socket, Place(Arc::new(Mutex::new(Some(place))))));
        }
    }
}

async fn admit(socket: TcpStream, node: &Node, router: Router, place: &Place) -> Option<()> {
    socket.set_nodelay(true).ok()?;
    let Some(security) = &node.security else { return answer(socket, router, Visitor(None), place).await };
    let mut first = [0];
    timeout(PATIENCE, socket.peek(&mut first)).await.ok()?.ok()?;
    if first != [TLS_HANDSHAKE] {
        node.count_denial();
        let error = "the node needs a credential; give one with --credential or TAILCAST_CREDENTIAL".into();
        let refusal = Router::new().fallback((StatusCode::UNAUTHORIZED, Json(Failure { error })));
        return answer(socket, refusal, Visitor(None), place).await;
    }
    let accepting = TlsAcceptor::from(security.file.current().server.clone()).accept(socket).into_fallible();
    match timeout(PATIENCE, accepting).await.ok()? {
        Ok(socket) => {
            let holder = Holder::of(socket.get_ref().1.peer_certificates()?.first()?)?;
            answer(socket, router, Visitor(Some(holder.into())), place).await
        }
        Err((_, mut socket)) => {
            node.count_denial();
            // Closing with its request unread would reset the connection, and the caller would never see the alert.
            socket.shutdown().await.ok()?;
            timeout(PATIENCE, tokio::io::copy(&mut socket, &mut tokio::io::sink())).await.ok().map(drop)
        }
    }
}

async fn answer(
    socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    router: Router,
    visitor: Visitor,
    place: &Place,
) -> Option<()> {
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(visitor.clone());
        request.extensions_mut().insert(place.clone());
        router.call(request)
    });
    let mut server = http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(MAX_HEAD_BYTES);
    server.serve_connection(TokioIo::new(socket), service).await.ok()
}
