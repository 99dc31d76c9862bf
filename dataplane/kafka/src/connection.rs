//! One client's requests and responses, in their order.
//!
//! A request begins once all before it have been answered, as with Kafka. The one exception is a produce after
//! produces: it is queued behind them at once, so that they share a sync.

use crate::{
    handlers::{Pending, Session},
    limits,
    wire::Segments,
};
use bytes::{BufMut, Bytes, BytesMut};
use std::{
    io::{self, IoSlice},
    time::{Duration, Instant},
};
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    sync::{mpsc, watch},
    time::timeout,
};

const SWEEP_EVERY: Duration = Duration::from_secs(5);
const BUFFER_BYTES: usize = 4 << 10;
/// A length alone claims no more memory than this.
const FIRST_CAPACITY: usize = limits::SMALL_REQUEST_BYTES;
/// What a TLS client's first bytes are, taken as a length and without its last byte.
const TLS_HELLO: [u32; 2] = [0x16_0301, 0x16_0303];
/// What a produce request begins with, after its length.
const PRODUCE_KEY: [u8; 2] = [0, 0];

/// An error says why the connection was closed. A client that goes away is none.
pub async fn serve(
    input: impl AsyncRead + Unpin,
    output: impl AsyncWrite + Unpin,
    session: Session,
) -> Result<(), String> {
    let (pending, queue) = mpsc::channel(limits::REQUESTS_IN_FLIGHT);
    let (answered, progress) = watch::channel(0);
    let login = session.login().clone();
    let reading = Requests {
        input: BufReader::with_capacity(BUFFER_BYTES, input),
        session,
        pending,
        sent: 0,
        progress,
    };
    tokio::select! {
        biased;
        result = reading.run() => result,
        result = respond(output, queue, answered) => result,
        why = login.distrusted() => Err(why),
    }
}

struct Requests<R> {
    input: BufReader<R>,
    session: Session,
    pending: mpsc::Sender<Pending>,
    /// How many have been passed on, and how many of those have been answered.
    sent: u64,
    progress: watch::Receiver<u64>,
}

impl<R: AsyncRead + Unpin> Requests<R> {
    async fn run(mut self) -> Result<(), String> {
        let broker = self.session.broker().clone();
        // The requests up to this one must be answered before the next begins.
        let mut barrier = 0;
        while self.await_request().await {
            let Ok(Ok(len)) = timeout(limits::TRANSFER_TIMEOUT, self.input.read_u32()).await else { break };
            self.check_length(len)?;
            self.await_quota(len).await;
            let permits = if len as usize > limits::SMALL_REQUEST_BYTES { len } else { 0 };
            if permits > 0 {
                // A fetch before it may wait for long, and must not keep the room from others meanwhile.
                self.await_answers(barrier).await;
            }
            let _room = broker.large_requests.acquire_many(permits).await;
            let reading = timeout(limits::TRANSFER_TIMEOUT, read_frame(&mut self.input, len as usize));
            let Ok(frame) = reading.await.map_err(|_| "the rest of its request does not come")? else {
                break;
            };
            self.await_answers(barrier).await;
            let pending = match self.session.begin(frame).await {
                Ok(pending) => pending,
                Err(why) => {
                    self.await_answers(self.sent).await;
                    return Err(why);
                }
            };
            self.sent += 1;
            if !pending.is_produce {
                barrier = self.sent;
            }
            let _ = self.pending.send(pending).await;
        }
        Ok(())
    }

    /// Leaves a produce request unread until its client's rate allows it, so that it takes no room from others.
    async fn await_quota(&mut self, len: u32) {
        if self.session.broker().settings.credential.is_none() {
            return;
        }
        let _ = timeout(limits::TRANSFER_TIMEOUT, self.input.fill_buf()).await;
        // A request whose key has not arrived whole may be one.
        let may_be_produce = self.input.buffer().first_chunk().is_none_or(|key| *key == PRODUCE_KEY);
        let wait = if may_be_produce { self.session.login().book(len as usize) } else { Duration::ZERO };
        if !wait.is_zero() {
            let warning =
                "a Kafka client is slowed to its quota; see `quotas.produce_rate` in the node's config";
            let client = self.session.login().holder().map(|holder| holder.name.to_string());
            self.session.broker().warn(format!("{warning} (client {})", client.unwrap_or_default()));
            tokio::time::sleep(wait).await;
        }
    }

    async fn await_answers(&mut self, count: u64) {
        let _ = self.progress.wait_for(|answered| *answered >= count).await;
    }

    /// False once the client has gone, or has been silent for too long.
    async fn await_request(&mut self) -> bool {
        let mut idle_since = Instant::now();
        loop {
            self.session.sweep();
            if let Ok(filled) = timeout(SWEEP_EVERY, self.input.fill_buf()).await {
                return filled.is_ok_and(|bytes| !bytes.is_empty());
            }
            if *self.progress.borrow() < self.sent {
                idle_since = Instant::now();
            }
            let limit =
                if self.session.is_anonymous() { limits::HANDSHAKE_TIMEOUT } else { limits::IDLE_TIMEOUT };
            if idle_since.elapsed() >= limit {
                return false;
            }
        }
    }

    fn check_length(&self, len: u32) -> Result<(), String> {
        let limit =
            if self.session.is_anonymous() { limits::ANONYMOUS_REQUEST_BYTES } else { limits::REQUEST_BYTES };
        match len {
            _ if len as usize <= limit => Ok(()),
            _ if TLS_HELLO.contains(&(len >> 8)) => {
                Err("it speaks TLS, and the node has no credential; set its `security.protocol` to PLAINTEXT"
                    .into())
            }
            _ => Err(format!(
                "its request of {len} bytes is over the limit of {limit}, or it is no Kafka client"
            )),
        }
    }
}

async fn read_frame(input: &mut (impl AsyncRead + Unpin), len: usize) -> io::Result<Bytes> {
    let mut frame = BytesMut::with_capacity(len.min(FIRST_CAPACITY));
    while frame.len() < len {
        let missing = len - frame.len();
        if frame.len() == frame.capacity() {
            frame.reserve(missing);
        }
        if input.read_buf(&mut (&mut frame).limit(missing)).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(frame.freeze())
}

async fn respond(
    mut output: impl AsyncWrite + Unpin,
    mut queue: mpsc::Receiver<Pending>,
    answered: watch::Sender<u64>,
) -> Result<(), String> {
    while let Some(pending) = queue.recv().await {
        let response = pending.response.await?;
        let writing = timeout(limits::TRANSFER_TIMEOUT, write(&mut output, &response));
        if writing.await.map_err(|_| "it does not take its responses")?.is_err() {
            break;
        }
        answered.send_modify(|answered| *answered += 1);
    }
    Ok(())
}

async fn write(output: &mut (impl AsyncWrite + Unpin), response: &Segments) -> io::Result<()> {
    let mut slices: Vec<IoSlice<'_>> =
        response.0.iter().filter(|it| !it.is_empty()).map(|it| IoSlice::new(it)).collect();
    let mut rest = &mut slices[..];
    while !rest.is_empty() {
        match output.write_vectored(rest).await? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            written => IoSlice::advance_slices(&mut rest, written),
        }
    }
    output.flush().await
}
