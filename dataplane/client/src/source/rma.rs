//! The asking side of software RMA.
//!
//! The reader sets the pace: it asks for no more chunks than its socket can hold, and pauses for a node that is busy.
//! It asks again for what is lacking as soon as the end of an answer arrives. After a timeout it asks for the last chunk
//! alone, in small datagrams, which brings such an end, costs little if the answer was only late, and shows up a path
//! that drops large ones. Callers set the deadline.

use super::{
    assembly::Assembly,
    pass::Pass,
    path_size::PathSize,
    transport::{Datagrams, Transport},
};
use crate::{
    patience::{Backoff, LONGEST_PAUSE},
    sharing::Registry,
};
use std::{
    collections::HashMap,
    io,
    net::SocketAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};
use tailcast_proto::{
    ShardKey,
    datagram::{Ask, Chunks, MAX_READ_CHUNKS, Page, Reply, Request},
    limits::MIN_DATAGRAM_BYTES,
};
use tailcast_trust::Purpose;
use tokio::{
    runtime,
    sync::{Notify, Semaphore},
};

/// Each is cut by up to half.
const MIN_RETRY: Duration = Duration::from_millis(30);
const MAX_RETRY: Duration = Duration::from_millis(300);

/// By the loop's address, and whether it is reached by a port of our own. All streams share one.
static OPEN: Registry<(runtime::Id, SocketAddr, bool), Rma> = Registry::new();

enum Question {
    Read(Box<Assembly>),
    Heads { seen: u64, wait: Duration, answer: Option<Box<Page>> },
}

struct Exchange {
    question: Question,
    is_unknown: bool,
    /// The node was busy, and has named a pause.
    retry_after: Option<Duration>,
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
    busy_at: Option<Instant>,
    path_size: PathSize,
}

/// Takes the datagrams that come from one loop.
#[derive(Default)]
pub struct Inbox(Mutex<State>);

pub(super) struct Rma {
    address: SocketAddr,
    inbox: Arc<Inbox>,
    transport: Transport,
    window: Semaphore,
}

/// Forgets an exchange whose future was dropped.
struct Registered<'a>(&'a Inbox, u64);

impl Drop for Registered<'_> {
    fn drop(&mut self) {
        self.0.state().exchanges.remove(&self.1);
    }
}

impl Rma {
    pub fn connect(address: SocketAddr, port: Option<&Arc<dyn Datagrams>>) -> io::Result<Arc<Self>> {
        OPEN.get_or_make((runtime::Handle::current().id(), address, port.is_some()), || {
            let inbox = Arc::new(Inbox(Mutex::new(State { next_id: fastrand::u64(..), ..State::default() })));
            let transport = Transport::open(address, port, &inbox)?;
            Ok(Self { address, inbox, window: Semaphore::new(transport.window_chunks), transport })
        })
    }

    /// When the node last asked us to come back later.
    pub fn busy_at(&self) -> Option<Instant> {
        self.inbox.state().busy_at
    }

    /// The most chunks that one read may name.
    pub fn window_chunks(&self) -> u64 {
        MAX_READ_CHUNKS.min(self.transport.window_chunks as u64)
    }

    /// `None`, here and below, if the node does not serve the stream, or not by this ticket.
    pub async fn read(&self, pass: &Pass, key: ShardKey, chunks: Chunks) -> Option<Box<Assembly>> {
        let _in_flight =
            self.window.acquire_many(chunks.mask.count_ones().min(self.transport.window_chunks as u32)).await;
        let Question::Read(assembly) =
            self.exchange(pass, key, Question::Read(Assembly::new(chunks).into())).await?
        else {
            return None;
        };
        Some(assembly)
    }

    /// The page of heads from `first` on, once its progress differs from `seen` or after `wait`.
    pub async fn heads(&self, pass: &Pass, first: ShardKey, seen: u64, wait: Duration) -> Option<Page> {
        let Question::Heads { answer, .. } =
            self.exchange(pass, first, Question::Heads { seen, wait, answer: None }).await?
        else {
            return None;
        };
        answer.map(|page| *page)
    }

    async fn exchange(&self, pass: &Pass, key: ShardKey, question: Question) -> Option<Question> {
        let (ended, began) = (Arc::new(Notify::new()), Instant::now());
        let exchange = Exchange { question, is_unknown: false, retry_after: None, ended: ended.clone() };
        let (id, first_retry) = self.inbox.register(exchange);
        let (_registered, mut retry, mut busy) =
            (Registered(&self.inbox, id), Backoff::new(first_retry, MAX_RETRY), None);
        let (mut patience, mut is_late) = (retry.next(), false);
        loop {
            let (ask, cookie) = match self.inbox.next_ask(id, began, self.transport.max_datagram) {
                Turn::Ask(Ask::Read { chunks, .. }, cookie) if is_late => {
                    let chunks = Chunks { mask: 1 << chunks.mask.ilog2(), ..chunks };
                    (Ask::Read { chunks, max_datagram: MIN_DATAGRAM_BYTES as u16 }, cookie)
                }
                Turn::Ask(ask, cookie) => (ask, cookie),
                Turn::Answered(question) => return Some(question),
                Turn::Unknown => return None,
                Turn::Wait(first) => {
                    tokio::time::sleep(busy.get_or_insert(Backoff::new(first, LONGEST_PAUSE)).next()).await;
                    continue;
                }
            };
            let mut datagram = [0; MIN_DATAGRAM_BYTES];
            let len = Request { id, cookie, proof: pass.prove(Purpose::Datagrams(cookie)), key, ask }
                .encode(&mut datagram);
            self.transport.send(&datagram[..len]).await;
            let held = if let Ask::Heads { wait_ms, .. } = ask {
                Duration::from_millis(wait_ms.into())
            } else {
                Duration::ZERO
            };
            let was_late = std::mem::replace(
                &mut is_late,
                tokio::time::timeout(held + patience, ended.notified()).await.is_err(),
            );
            if let Ask::Read { chunks, .. } = ask
                && was_late
                && !is_late
            {
                self.inbox.state().path_size.only_small_arrived(chunks, self.address);
            }
            if is_late {
                patience = retry.next();
            }
        }
    }
}

enum Turn {
    Ask(Ask, u64),
    Wait(Duration),
    Answered(Question),
    Unknown,
}

impl Inbox {
    /// Ignores one that is damaged or unasked for.
    pub fn deliver(&self, datagram: &[u8]) {
        if let Ok((id, reply)) = Reply::decode(datagram) {
            let state = &mut *self.state();
            state.path_size.arrived(datagram.len());
            state.apply(id, reply);
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns the exchange's id and its first timeout.
    fn register(&self, exchange: Exchange) -> (u64, Duration) {
        let state = &mut *self.state();
        state.next_id = state.next_id.wrapping_add(1);
        state.exchanges.insert(state.next_id, exchange);
        (state.next_id, (6 * state.round_trip).clamp(MIN_RETRY, MAX_RETRY))
    }

    fn next_ask(&self, id: u64, began: Instant, max_datagram: u16) -> Turn {
        let state = &mut *self.state();
        let Some(exchange) = state.exchanges.get_mut(&id).filter(|exchange| !exchange.is_unknown) else {
            return Turn::Unknown;
        };
        if let Some(pause) = exchange.retry_after.take() {
            return Turn::Wait(pause);
        }
        match &exchange.question {
            Question::Read(assembly) if assembly.wanted.mask != 0 => {
                let max_datagram = state.path_size.limit(max_datagram);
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
            (Reply::Busy { retry_ms }, Question::Read(assembly)) => {
                assembly.busy_answers += 1;
                exchange.retry_after = Some(Duration::from_millis(retry_ms.max(1).into()));
                self.busy_at = Some(Instant::now());
            }
            (Reply::Cookie(cookie), _) => self.cookie = cookie,
            (Reply::UnknownStream | Reply::Denied, _) => exchange.is_unknown = true,
            _ => return,
        }
        exchange.ended.notify_one();
    }
}
