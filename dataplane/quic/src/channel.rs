//! One QUIC stream, as a queue of messages in each direction.

use bytes::{Bytes, BytesMut};
use quinn_proto::{Chunks, Connection, ConnectionHandle, ReadError, StreamId, WriteError};
use std::collections::VecDeque;
use tailcast_proto::message::Message;

/// Never reused within an endpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ChannelId(pub(crate) u64);

impl ChannelId {
    /// For tests that stand in for an endpoint.
    pub const fn new(number: u64) -> Self {
        Self(number)
    }
}

/// Something that the owner of a channel should act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A peer opened the channel.
    Opened(ChannelId),
    /// The channel may be readable, may have room, or may have ended.
    Ready(ChannelId),
    /// A signal has arrived on the channel.
    Signal(ChannelId),
}

impl Event {
    pub fn channel(self) -> ChannelId {
        let (Self::Opened(channel) | Self::Ready(channel) | Self::Signal(channel)) = self;
        channel
    }
}

/// Why nothing more can be read from a channel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Closed {
    /// The peer sent all that it meant to.
    Finished,
    Malformed,
    Lost(String),
}

pub(crate) struct Channel {
    pub peer: ConnectionHandle,
    /// `None` until the connection allows another stream.
    pub stream: Option<StreamId>,
    inbox: BytesMut,
    outbox: VecDeque<Bytes>,
    pub backlog: usize,
    /// The owner is done, and the channel goes once its outbox is empty.
    pub closing: bool,
    /// The newest that has arrived.
    pub signal: Option<Bytes>,
}

impl Channel {
    pub fn new(peer: ConnectionHandle, stream: Option<StreamId>) -> Self {
        Self {
            peer,
            stream,
            inbox: BytesMut::new(),
            outbox: VecDeque::new(),
            backlog: 0,
            closing: false,
            signal: None,
        }
    }

    /// Reads no further than the next message needs, so a channel that is left alone pushes back on its sender.
    pub fn read(&mut self, connection: &mut Connection) -> Result<Option<Message>, Closed> {
        let message = match (Message::take(&mut self.inbox), self.stream) {
            (Ok(None), Some(stream)) => {
                let mut stream = connection.recv_stream(stream);
                let mut chunks = stream.read(true).map_err(|_| Closed::Finished)?;
                let message = self.read_from(&mut chunks);
                // The endpoint polls the connection for transmits after every read.
                let _ = chunks.finalize();
                message
            }
            (message, _) => message.map_err(|_| Closed::Malformed),
        };
        if self.inbox.is_empty() {
            self.inbox = BytesMut::new();
        }
        message
    }

    fn read_from(&mut self, chunks: &mut Chunks<'_>) -> Result<Option<Message>, Closed> {
        loop {
            match chunks.next(Message::reserve(&mut self.inbox)) {
                Ok(Some(chunk)) => self.inbox.extend_from_slice(&chunk.bytes),
                Ok(None) if self.inbox.is_empty() => return Err(Closed::Finished),
                Ok(None) => return Err(Closed::Malformed),
                Err(ReadError::Blocked) => return Ok(None),
                Err(ReadError::Reset(_)) => return Err(Closed::Lost("the peer reset the channel".into())),
            }
            if let Some(message) = Message::take(&mut self.inbox).map_err(|_| Closed::Malformed)? {
                return Ok(Some(message));
            }
        }
    }

    /// As a QUIC datagram, which begins with the number of the stream.
    pub fn send_signal(&self, connection: &mut Connection, signal: &[u8]) {
        if let Some(stream) = self.stream {
            let datagram = [&u64::from(stream).to_le_bytes(), signal].concat();
            // A signal may be lost anyway.
            let _ = connection.datagrams().send(datagram.into(), true);
        }
    }

    pub fn queue(&mut self, bytes: Bytes) {
        self.backlog += bytes.len();
        self.outbox.push_back(bytes);
    }

    pub fn is_flushed(&self) -> bool {
        self.outbox.iter().all(Bytes::is_empty)
    }

    /// Moves as much of the outbox into the stream as flow control allows.
    pub fn flush(&mut self, connection: &mut Connection) {
        let Some(stream) = self.stream else { return };
        while self.backlog > 0 {
            match connection.send_stream(stream).write_chunks(self.outbox.make_contiguous()) {
                Ok(written) => {
                    self.backlog -= written.bytes;
                    self.outbox.drain(..written.chunks);
                }
                Err(WriteError::Blocked) => return,
                Err(WriteError::Stopped(_) | WriteError::ClosedStream) => {
                    self.outbox.clear();
                    self.backlog = 0;
                }
            }
        }
    }
}
