//! The asking side of software RMA.
//!
//! The reader sets the pace: it asks for no more chunks than its socket can hold, and pauses for a node that is busy.
//! It asks again for what is lacking as soon as the end of an answer arrives. After a timeout it asks for the last
//! chunk alone, in small datagrams, which brings such an end, costs little if the answer was only late, and shows up a
//! path that drops large ones. Callers set the deadline.

mod inbox;
mod path_size;
mod transport;

pub use inbox::Inbox;
pub use transport::Datagrams;

use super::{assembly::Assembly, ticket::Proof};
use crate::{
    retry::{Backoff, LONGEST_PAUSE},
    sharing::Registry,
};
use inbox::{MAX_RETRY, NextStep, Question};
use std::{
    io,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_proto::{
    ShardKey,
    datagram::{Ask, Chunks, MAX_READ_CHUNKS, Page, Request},
    limits::MIN_DATAGRAM_BYTES,
};
use tailcast_trust::Purpose;
use tokio::{
    runtime,
    sync::{Notify, Semaphore},
};
use transport::Transport;

/// By the runtime, the loop's address, and whether it is reached by a port of our own. All streams share one.
#[derive(Default)]
pub(super) struct Sockets(Registry<(runtime::Id, SocketAddr, bool), Rma>);

impl Sockets {
    pub fn connect(&self, address: SocketAddr, port: Option<&Arc<dyn Datagrams>>) -> io::Result<Arc<Rma>> {
        self.0.get_or_make((runtime::Handle::current().id(), address, port.is_some()), || {
            let inbox = Arc::new(Inbox::new()?);
            let transport = Transport::open(address, port, &inbox)?;
            Ok(Rma { address, inbox, window: Semaphore::new(transport.window_chunks), transport })
        })
    }
}

pub(super) struct Rma {
    address: SocketAddr,
    inbox: Arc<Inbox>,
    transport: Transport,
    window: Semaphore,
}

impl Rma {
    /// When the node last asked us to come back later.
    pub fn busy_at(&self) -> Option<Instant> {
        self.inbox.busy_at()
    }

    /// The most chunks that one read may name.
    pub fn window_chunks(&self) -> u64 {
        MAX_READ_CHUNKS.min(self.transport.window_chunks as u64)
    }

    /// `None`, here and below, if the node does not serve the stream, or not by this ticket.
    pub async fn read(&self, proof: Proof, key: ShardKey, chunks: Chunks) -> Option<Box<Assembly>> {
        let _in_flight =
            self.window.acquire_many(chunks.mask.count_ones().min(self.transport.window_chunks as u32)).await;
        let Question::Read(assembly) =
            self.exchange(proof, key, Question::Read(Assembly::new(chunks).into())).await?
        else {
            return None;
        };
        Some(assembly)
    }

    /// The page of heads from `first` on, once its progress differs from `seen` or after `wait`.
    pub async fn heads(&self, proof: Proof, first: ShardKey, seen: u64, wait: Duration) -> Option<Page> {
        let Question::Heads { answer, .. } =
            self.exchange(proof, first, Question::Heads { seen, wait, answer: None }).await?
        else {
            return None;
        };
        answer.map(|page| *page)
    }

    async fn exchange(&self, proof: Proof, key: ShardKey, question: Question) -> Option<Question> {
        let ended = Arc::new(Notify::new());
        let began = Instant::now();
        let opener = if let Proof::Sealed(opener) = &proof { Some(opener.clone()) } else { None };
        let (registered, first_retry) = self.inbox.register(question, opener, ended.clone());
        let id = registered.id;
        let mut retry = Backoff::new(first_retry, MAX_RETRY);
        let mut busy = None;
        let mut answer_wait = retry.next();
        let mut is_late = false;
        loop {
            let (ask, cookie) = match self.inbox.next_step(id, began, self.transport.max_datagram) {
                NextStep::Ask(Ask::Read { chunks, .. }, cookie) if is_late => {
                    let chunks = Chunks { mask: 1 << chunks.mask.ilog2(), ..chunks };
                    (Ask::Read { chunks, max_datagram: MIN_DATAGRAM_BYTES as u16 }, cookie)
                }
                NextStep::Ask(ask, cookie) => (ask, cookie),
                NextStep::Answered(question) => return Some(question),
                NextStep::Unknown => return None,
                NextStep::Wait(first) => {
                    tokio::time::sleep(busy.get_or_insert(Backoff::new(first, LONGEST_PAUSE)).next()).await;
                    continue;
                }
            };
            let mut datagram = [0; MIN_DATAGRAM_BYTES];
            let request = |proof| Request { id, cookie, proof, key, ask };
            let len = match &proof {
                Proof::Sealed(opener) => opener.request(&mut datagram, |out| request(0).encode(out)),
                Proof::Clear(ticket) => {
                    request(ticket.map_or(0, |ticket| ticket.prove(Purpose::Datagrams(cookie))))
                        .encode(&mut datagram)
                }
            };
            self.transport.send(&datagram[..len]).await;
            let held = if let Ask::Heads { wait_ms, .. } = ask {
                Duration::from_millis(wait_ms.into())
            } else {
                Duration::ZERO
            };
            let was_late = std::mem::replace(
                &mut is_late,
                tokio::time::timeout(held + answer_wait, ended.notified()).await.is_err(),
            );
            if let Ask::Read { chunks, .. } = ask
                && was_late
                && !is_late
            {
                self.inbox.only_small_arrived(chunks, self.address);
            }
            if is_late {
                answer_wait = retry.next();
            }
        }
    }
}
