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
use std::{convert::Infallible, sync::Arc, time::Duration};
use tailcast_api::Failure;
use tailcast_trust::Holder;
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::timeout,
};
use tokio_rustls::TlsAcceptor;

/// For the handshake, and for the head of each request.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_CONNECTIONS: usize = 65_536;
const TLS_HANDSHAKE: u8 = 22;

/// Who has sent a request. `None` on a node without a credential, where anyone may do anything.
#[derive(Clone)]
pub struct Visitor(pub Option<Arc<Holder>>);

pub async fn serve(listener: TcpListener, node: Arc<Node>) -> Infallible {
    let router = admin::router(node.clone());
    // Half of the open files may be taken by seats, and a quarter stays for the node's own use.
    let room = Arc::new(Semaphore::new((tailcast_cache::grant::seats() / 2).min(MAX_CONNECTIONS)));
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        if let Ok(place) = room.clone().try_acquire_owned() {
            let (node, router) = (node.clone(), router.clone());
            tokio::spawn(async move { (admit(socket, &node, router).await, place) });
        }
    }
}

async fn admit(socket: TcpStream, node: &Node, router: Router) -> Option<()> {
    socket.set_nodelay(true).ok()?;
    let Some(security) = &node.security else { return answer(socket, router, Visitor(None)).await };
    let mut first = [0];
    timeout(PATIENCE, socket.peek(&mut first)).await.ok()?.ok()?;
    if first != [TLS_HANDSHAKE] {
        node.count_denial();
        let error = "the node needs a credential; give one with --credential or TAILCAST_CREDENTIAL".into();
        let refusal = Router::new().fallback((StatusCode::UNAUTHORIZED, Json(Failure { error })));
        return answer(socket, refusal, Visitor(None)).await;
    }
    let accepting = TlsAcceptor::from(security.file.current().server.clone()).accept(socket).into_fallible();
    match timeout(PATIENCE, accepting).await.ok()? {
        Ok(socket) => {
            let holder = Holder::of(socket.get_ref().1.peer_certificates()?.first()?)?;
            answer(socket, router, Visitor(Some(holder.into()))).await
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
) -> Option<()> {
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(visitor.clone());
        router.call(request)
    });
    let mut server = http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(MAX_HEAD_BYTES);
    server.serve_connection(TokioIo::new(socket), service).await.ok()
}
