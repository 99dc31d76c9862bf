//! The two ports on which a node serves HTTP.

use crate::security::Security;
use axum::Router;
use std::{convert::Infallible, sync::Arc};
use tailcast_http::Tls;
use tokio::{net::TcpListener, task::JoinHandle};

const MAX_CONNECTIONS: usize = 65_536;
const MAX_READ_ONLY_CONNECTIONS: usize = 256;

/// By mutual TLS, if the node has a credential.
pub fn serve(listener: TcpListener, router: Router, security: Arc<Security>) -> JoinHandle<Infallible> {
    let credential = security.credential().cloned();
    let quotas = security.quotas().clone();
    let tls =
        credential.map(|credential| Tls { credential, quotas, deny: Arc::new(move |it| security.deny(it)) });
    // Half of the open files may be taken by consumers, and a quarter stays for the node's own use.
    let max_connections = tailcast_cache::grant::connection_permits().min(MAX_CONNECTIONS);
    tailcast_http::serve(listener, router, tls, max_connections)
}

/// In plain HTTP, whether or not the node has a credential.
pub fn serve_read_only(listener: TcpListener, router: Router) {
    tailcast_http::serve(listener, router, None, MAX_READ_ONLY_CONNECTIONS);
}
