//! One HTTP request, on a connection of its own.

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::{Request, StatusCode, body::Incoming};
use hyper_util::rt::TokioIo;
use std::time::Duration;
use tokio::{net::TcpStream, task::JoinSet, time::timeout};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_RESPONSE_BYTES: usize = 256 << 20;

/// How much of an answer to wait for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Extent {
    Whole,
    FirstLine,
}

/// What has not been read of an answer. Dropping it closes the connection.
pub struct Remainder {
    body: Incoming,
    _connection: JoinSet<hyper::Result<()>>,
}

impl Remainder {
    pub async fn ended(&mut self) {
        while let Some(Ok(_)) = self.body.frame().await {}
    }
}

pub(crate) async fn exchange(
    server: &str,
    request: Request<Full<Bytes>>,
    extent: Extent,
) -> Result<(StatusCode, Vec<u8>, Remainder), Box<dyn std::error::Error + Send + Sync>> {
    let socket = timeout(CONNECT_TIMEOUT, TcpStream::connect(server)).await.map_err(|_| "no answer")??;
    socket.set_nodelay(true)?;
    let (mut sender, driver) = hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
    let (mut connection, mut bytes) = (JoinSet::new(), Vec::new());
    connection.spawn(driver);
    let (head, mut body) = sender.send_request(request).await?.into_parts();
    while !(extent == Extent::FirstLine && bytes.ends_with(b"\n"))
        && let Some(frame) = body.frame().await
    {
        bytes.extend_from_slice(&frame?.into_data().unwrap_or_default());
        if bytes.len() > MAX_RESPONSE_BYTES {
            return Err("the answer is too long".into());
        }
    }
    Ok((head.status, bytes, Remainder { body, _connection: connection }))
}
