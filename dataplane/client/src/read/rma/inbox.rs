//! The exchanges that are open with one loop, and what each reply does to them. It does no I/O.

use super::path_size::PathSize;
use crate::read::assembly::Assembly;
use std::{
    cell::RefCell,
    collections::HashMap,
    net::SocketAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};
use tailcast_proto::datagram::{Ask, Chunks, Page, Reply};
use tailcast_trust::seal::{self, Opener};
use tokio::sync::Notify;

/// Each is cut by up to half.
const MIN_RETRY: Duration = Duration::from_millis(30);
pub(super) const MAX_RETRY: Duration = Duration::from_millis(300);

thread_local! {
    /// Where a sealed reply is decrypted.
    static SCRATCH: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

pub(super) enum Question {
    Read(Box<Assembly>),
    Heads { seen: u64, wait: Duration, answer: Option<Box<Page>> },
}

struct Exchange {
    question: Question,
    /// With one, only sealed replies bring anything.
    opener: Option<Arc<Opener>>,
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

/// Forgets an exchange whose future was dropped.
pub(super) struct Registered<'a> {
    inbox: &'a Inbox,
    pub id: u64,
}

impl Drop for Registered<'_> {
    fn drop(&mut self) {
        self.inbox.state().exchanges.remove(&self.id);
    }
}

pub(super) enum NextStep {
    Ask(Ask, u64),
    Wait(Duration),
    Answered(Question),
    Unknown,
}

impl Inbox {
    /// Its ids begin at random, so that a reply to another socket, late or replayed, matches none.
    pub(super) fn new() -> std::io::Result<Self> {
        let next_id = getrandom::u64().map_err(|error| std::io::Error::other(error.to_string()))?;
        Ok(Self(Mutex::new(State { next_id, ..State::default() })))
    }

    /// When the node last asked us to come back later.
    pub(super) fn busy_at(&self) -> Option<Instant> {
        self.state().busy_at
    }

    /// See [`PathSize::only_small_arrived`].
    pub(super) fn only_small_arrived(&self, chunks: Chunks, node: SocketAddr) {
        self.state().path_size.only_small_arrived(chunks, node);
    }

    /// Ignores one that is damaged, forged or unasked for.
    pub fn deliver(&self, datagram: &[u8]) {
        let apply = |id, reply: Reply<'_>, was_sealed| {
            let state = &mut *self.state();
            state.path_size.arrived(datagram.len());
            state.apply(id, reply, was_sealed);
        };
        let Some(id) = seal::reply_id(datagram) else {
            return Reply::decode(datagram).into_iter().for_each(|(id, reply)| apply(id, reply, false));
        };
        let Some(opener) = self.state().exchanges.get(&id).and_then(|exchange| exchange.opener.clone())
        else {
            return;
        };
        SCRATCH.with_borrow_mut(|scratch| {
            datagram.clone_into(scratch);
            if let Some(Ok((_, reply))) = opener.open(scratch).map(Reply::decode) {
                apply(id, reply, true);
            }
        });
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Opens an exchange, and returns its first timeout too. `ended` is told of the end of each answer.
    pub(super) fn register(
        &self,
        question: Question,
        opener: Option<Arc<Opener>>,
        ended: Arc<Notify>,
    ) -> (Registered<'_>, Duration) {
        let exchange = Exchange { question, opener, is_unknown: false, retry_after: None, ended };
        let state = &mut *self.state();
        state.next_id = state.next_id.wrapping_add(1);
        state.exchanges.insert(state.next_id, exchange);
        (Registered { inbox: self, id: state.next_id }, (6 * state.round_trip).clamp(MIN_RETRY, MAX_RETRY))
    }

    pub(super) fn next_step(&self, id: u64, began: Instant, max_datagram: u16) -> NextStep {
        let state = &mut *self.state();
        let Some(exchange) = state.exchanges.get_mut(&id).filter(|exchange| !exchange.is_unknown) else {
            return NextStep::Unknown;
        };
        if let Some(pause) = exchange.retry_after.take() {
            return NextStep::Wait(pause);
        }
        match &exchange.question {
            Question::Read(assembly) if assembly.wanted.mask != 0 => {
                let max_datagram = state.path_size.limit(max_datagram);
                return NextStep::Ask(Ask::Read { chunks: assembly.wanted, max_datagram }, state.cookie);
            }
            Question::Heads { seen, wait, answer: None } => {
                return NextStep::Ask(
                    Ask::Heads { seen: *seen, wait_ms: wait.as_millis() as u16 },
                    state.cookie,
                );
            }
            Question::Read(_) => state.round_trip = (7 * state.round_trip + began.elapsed()) / 8,
            Question::Heads { .. } => {}
        }
        state
            .exchanges
            .remove(&id)
            .map_or(NextStep::Unknown, |exchange| NextStep::Answered(exchange.question))
    }
}

impl State {
    fn apply(&mut self, id: u64, reply: Reply<'_>, was_sealed: bool) {
        // A node has no key for these three, and to forge one does no more harm than to drop a datagram.
        let is_trusted =
            was_sealed || matches!(reply, Reply::Cookie(_) | Reply::UnknownStream | Reply::Denied);
        let Some(exchange) = self.exchanges.get_mut(&id).filter(|it| is_trusted || it.opener.is_none())
        else {
            return;
        };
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
