//! One HTTP request, on a connection of its own.

use crate::socket::Socket;
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::{Request, StatusCode, body::Incoming};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use std::{error::Error, io, sync::Arc, time::Duration};
use tailcast_trust::SERVER_NAME;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    task::JoinSet,
    time::timeout,
};
use tokio_rustls::TlsConnector;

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
    unread: Vec<u8>,
    _connection: JoinSet<hyper::Result<()>>,
}

impl Remainder {
    /// `None` once the answer has ended or failed. Cancelling the call loses nothing.
    pub async fn next_line(&mut self) -> Option<Vec<u8>> {
        loop {
            if let Some(end) = self.unread.iter().position(|byte| *byte == b'\n') {
                return Some(self.unread.drain(..=end).collect());
            }
            let frame = self.body.frame().await?.ok().filter(|_| self.unread.len() <= MAX_RESPONSE_BYTES)?;
            self.unread.extend_from_slice(&frame.into_data().unwrap_or_default());
        }
    }
}

type Answer = Result<(StatusCode, Vec<u8>, Remainder), Box<dyn Error + Send + Sync>>;

/// The failure of TLS behind an error, if that is what it was.
pub(crate) fn tls_cause<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a rustls::Error> {
    let mut causes = std::iter::successors(Some(error), |error| (*error).source());
    causes.find_map(|cause| cause.downcast_ref::<io::Error>()?.get_ref()?.downcast_ref())
}

pub(crate) fn describe_tls(error: &rustls::Error) -> String {
    match error {
        rustls::Error::InvalidMessage(rustls::InvalidMessage::InvalidContentType) => {
            "that port does not use TLS: it is a status port, or its node has no credential".into()
        }
        other => other.to_string(),
    }
}

pub(crate) async fn exchange(
    server: &str,
    tls: Option<ClientConfig>,
    request: Request<Full<Bytes>>,
    extent: Extent,
) -> Answer {
    let socket = timeout(CONNECT_TIMEOUT, TcpStream::connect(server)).await.map_err(|_| "no answer")??;
    socket.set_nodelay(true)?;
    let socket = Socket(socket);
    let Some(tls) = tls else { return ask(socket, request, extent).await };
    let socket = TlsConnector::from(Arc::new(tls)).connect(SERVER_NAME.try_into()?, socket).await?;
    ask(socket, request, extent).await
}

async fn ask(
    socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<Full<Bytes>>,
    extent: Extent,
) -> Answer {
    let (mut sender, driver) = hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
    let mut connection = JoinSet::new();
    let mut bytes = Vec::new();
    connection.spawn(driver);
    let (head, mut body) = match sender.send_request(request).await {
        Ok(response) => response.into_parts(),
        // A connection that failed before the request was sent knows why, and the request does not.
        Err(error) => {
            drop(sender);
            return Err(connection
                .join_next()
                .await
                .and_then(|ended| ended.ok()?.err())
                .unwrap_or(error)
                .into());
        }
    };
    let end_of_line =
        |bytes: &[u8]| (extent == Extent::FirstLine).then(|| bytes.iter().position(|byte| *byte == b'\n'))?;
    while end_of_line(&bytes).is_none()
        && let Some(frame) = body.frame().await
    {
        bytes.extend_from_slice(&frame?.into_data().unwrap_or_default());
        if bytes.len() > MAX_RESPONSE_BYTES {
            return Err("the answer is too long".into());
        }
    }
    let unread = end_of_line(&bytes).map_or_else(Vec::new, |end| bytes.split_off(end + 1));
    Ok((head.status, bytes, Remainder { body, unread, _connection: connection }))
}
