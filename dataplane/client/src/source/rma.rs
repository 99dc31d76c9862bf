//! The asking side of software RMA.
//!
//! The reader sets the pace: it asks for no more chunks than its socket can hold. It asks again for what is lacking
//! as soon as the end of an answer arrives, or else after a timeout that doubles. Callers set the deadline.

use super::assembly::Assembly;
use crate::channel::udp_socket;
use quinn_udp::{RecvMeta, UdpSocketState};
use std::{
    collections::HashMap,
    io::{self, IoSliceMut},
    net::SocketAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};
use tailcast_proto::{
    ShardKey,
    datagram::{Ask, Chunks, MAX_READ_CHUNKS, Page, Reply, Request},
    limits::MIN_DATAGRAM_BYTES,
};
use tokio::{
    io::Interest,
    net::UdpSocket,
    sync::{Notify, Semaphore},
    task::JoinSet,
};

/// Chunks in flight on one socket, at most.
const WINDOW_CHUNKS: usize = 256;
/// What the kernel may charge to the receive buffer for one chunk.
const CHUNK_CHARGE_BYTES: usize = 16 << 10;
const MIN_RETRY: Duration = Duration::from_millis(15);
const MAX_RETRY: Duration = Duration::from_millis(200);
/// The most that GRO delivers at once.
const RECEIVE_BYTES: usize = 65_536;

enum Question {
    Read(Box<Assembly>),
    Heads { seen: u64, wait: Duration, answer: Option<Box<Page>> },
}

struct Exchange {
    question: Question,
    is_unknown: bool,
    /// The node has said all that it will about the last request.
    ended: Arc<Notify>,
}

#[derive(Default)]
struct State {
    exchanges: HashMap<u64, Exchange>,
    next_id: u64,
    cookie: u64,
    /// The smoothed time of a whole exchange.
    round_trip: Duration,
}

struct Shared {
    socket: UdpSocket,
    state: Mutex<State>,
}

pub(super) struct Rma {
    shared: Arc<Shared>,
    max_datagram: u16,
    window: Semaphore,
    window_chunks: usize,
    _receiver: JoinSet<()>,
}

/// Forgets an exchange whose future was dropped.
struct Registered<'a>(&'a Shared, u64);

impl Drop for Registered<'_> {
    fn drop(&mut self) {
        self.0.state().exchanges.remove(&self.1);
    }
}

impl Rma {
    pub fn connect(address: SocketAddr) -> io::Result<Self> {
        let (socket, max_datagram) = udp_socket(address)?;
        let offloads = UdpSocketState::new((&socket).into())?;
        let window_chunks = (rustix::net::sockopt::socket_recv_buffer_size(&socket)? / CHUNK_CHARGE_BYTES)
            .clamp(1, WINDOW_CHUNKS);
        let state = Mutex::new(State { next_id: fastrand::u64(..), ..State::default() });
        let (shared, mut receiver) =
            (Arc::new(Shared { socket: UdpSocket::from_std(socket)?, state }), JoinSet::new());
        receiver.spawn(shared.clone().receive(offloads));
        let window = Semaphore::new(window_chunks);
        Ok(Self { shared, max_datagram: max_datagram as u16, window, window_chunks, _receiver: receiver })
    }

    /// The most chunks that one read may name.
    pub fn window_chunks(&self) -> u64 {
        MAX_READ_CHUNKS.min(self.window_chunks as u64)
    }

    /// `None`, here and below, if the node does not serve the stream.
    pub async fn read(&self, key: ShardKey, chunks: Chunks) -> Option<Box<Assembly>> {
        let _in_flight =
            self.window.acquire_many(chunks.mask.count_ones().min(self.window_chunks as u32)).await;
        let Question::Read(assembly) =
            self.exchange(key, Question::Read(Assembly::new(chunks).into())).await?
        else {
            return None;
        };
        Some(assembly)
    }

    /// The page of heads from `first` on, once its progress differs from `seen` or after `wait`.
    pub async fn heads(&self, first: ShardKey, seen: u64, wait: Duration) -> Option<Page> {
        let Question::Heads { answer, .. } =
            self.exchange(first, Question::Heads { seen, wait, answer: None }).await?
        else {
            return None;
        };
        answer.map(|page| *page)
    }

    async fn exchange(&self, key: ShardKey, question: Question) -> Option<Question> {
        let (ended, began) = (Arc::new(Notify::new()), Instant::now());
        let (id, mut retry) =
            self.shared.register(Exchange { question, is_unknown: false, ended: ended.clone() });
        let _registered = Registered(&self.shared, id);
        loop {
            let (ask, cookie) = match self.shared.next_ask(id, began, self.max_datagram) {
                Turn::Ask(ask, cookie) => (ask, cookie),
                Turn::Answered(question) => return Some(question),
                Turn::Unknown => return None,
            };
            let mut datagram = [0; MIN_DATAGRAM_BYTES];
            let len = Request { id, cookie, key, ask }.encode(&mut datagram);
            // A send that fails is a lost datagram.
            let _ = self.shared.socket.send(&datagram[..len]).await;
            let held = if let Ask::Heads { wait_ms, .. } = ask {
                Duration::from_millis(wait_ms.into())
            } else {
                Duration::ZERO
            };
            if tokio::time::timeout(held + retry, ended.notified()).await.is_err() {
                retry = (2 * retry).min(MAX_RETRY);
            }
        }
    }
}

enum Turn {
    Ask(Ask, u64),
    Answered(Question),
    Unknown,
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns the exchange's id and its first timeout.
    fn register(&self, exchange: Exchange) -> (u64, Duration) {
        let state = &mut *self.state();
        state.next_id = state.next_id.wrapping_add(1);
        state.exchanges.insert(state.next_id, exchange);
        (state.next_id, (3 * state.round_trip).clamp(MIN_RETRY, MAX_RETRY))
    }

    fn next_ask(&self, id: u64, began: Instant, max_datagram: u16) -> Turn {
        let state = &mut *self.state();
        let Some(exchange) = state.exchanges.get(&id).filter(|exchange| !exchange.is_unknown) else {
            return Turn::Unknown;
        };
        match &exchange.question {
            Question::Read(assembly) if assembly.wanted.mask != 0 => {
                return Turn::Ask(Ask::Read { chunks: assembly.wanted, max_datagram }, state.cookie);
            }
            Question::Heads { seen, wait, answer: None } => {
                return Turn::Ask(Ask::Heads { seen: *seen, wait_ms: wait.as_millis() as u16 }, state.cookie);
            }
            Question::Read(_) => state.round_trip = (7 * state.round_trip + began.elapsed()) / 8,
            Question::Heads { .. } => {}
        }
        state.exchanges.remove(&id).map_or(Turn::Unknown, |exchange| Turn::Answered(exchange.question))
    }

    async fn receive(self: Arc<Self>, offloads: UdpSocketState) {
        let (mut buffer, mut meta) = (vec![0; RECEIVE_BYTES], [RecvMeta::default()]);
        loop {
            let receive =
                || offloads.recv((&self.socket).into(), &mut [IoSliceMut::new(&mut buffer)], &mut meta);
            // An error is an ICMP report about an earlier datagram, which the timeouts cover.
            if self.socket.async_io(Interest::READABLE, receive).await.is_ok() {
                let state = &mut *self.state();
                let replies = buffer[..meta[0].len].chunks(meta[0].stride.max(1)).flat_map(Reply::decode);
                replies.for_each(|(id, reply)| state.apply(id, reply));
            }
        }
    }
}

impl State {
    fn apply(&mut self, id: u64, reply: Reply<'_>) {
        let Some(exchange) = self.exchanges.get_mut(&id) else { return };
        match (reply, &mut exchange.question) {
            (Reply::Piece { offset, data, last }, Question::Read(assembly)) => {
                assembly.add(offset, data);
                if !last && assembly.wanted.mask != 0 {
                    return;
                }
            }
            (Reply::Missing { mask }, Question::Read(assembly)) => assembly.add_missing(mask),
            (Reply::Page(fields), Question::Heads { answer, .. }) => {
                *answer = Page::decode(fields).ok().map(Box::new)
            }
            (Reply::Cookie(cookie), _) => self.cookie = cookie,
            (Reply::UnknownStream, _) => exchange.is_unknown = true,
            _ => return,
        }
        exchange.ended.notify_one();
    }
}
