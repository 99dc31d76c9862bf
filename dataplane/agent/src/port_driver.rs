//! A pinned thread that carries software RMA over a port of the agent's own.

use crossbeam_queue::ArrayQueue;
use std::{
    collections::HashMap,
    fmt, io,
    net::SocketAddr,
    os::fd::BorrowedFd,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    task::Wake,
    time::Instant,
};
use tailcast_client::internal::{Datagrams, Inbox};
use tailcast_net::{
    Port,
    poll::{self, Polled, Polling, Sleeper, Turn},
};

use tokio::sync::oneshot;

/// Requests that wait for the port. More are lost, and asked again.
const QUEUE: usize = 4096;

pub struct PortDriver {
    max_datagram: usize,
    outgoing: ArrayQueue<(SocketAddr, Vec<u8>)>,
    inboxes: Mutex<HashMap<SocketAddr, Weak<Inbox>>>,
    /// Who waits for its next turn.
    waiting: ArrayQueue<oneshot::Sender<()>>,
    sleeper: Arc<Sleeper>,
}

struct Running {
    port: Box<dyn Port>,
    driver: Arc<PortDriver>,
}

impl PortDriver {
    /// It runs for the rest of the process.
    pub fn start(
        port: Box<dyn Port>,
        core: usize,
        polling: Polling,
        sleeper: Arc<Sleeper>,
    ) -> io::Result<Arc<Self>> {
        let max_datagram = port.max_datagram();
        let outgoing = ArrayQueue::new(QUEUE);
        let driver = Arc::new(Self {
            max_datagram,
            outgoing,
            inboxes: Mutex::default(),
            waiting: ArrayQueue::new(1),
            sleeper: sleeper.clone(),
        });
        poll::spawn("pump".into(), core, polling, sleeper, Running { port, driver: driver.clone() })?;
        Ok(driver)
    }

    /// Returns once the thread has begun another turn.
    pub async fn advances(&self) -> bool {
        let (sender, receiver) = oneshot::channel();
        self.waiting.force_push(sender);
        self.sleeper.wake_by_ref();
        receiver.await.is_ok()
    }

    fn inboxes(&self) -> MutexGuard<'_, HashMap<SocketAddr, Weak<Inbox>>> {
        self.inboxes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl fmt::Debug for PortDriver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PortDriver").finish_non_exhaustive()
    }
}

impl Datagrams for PortDriver {
    fn max_datagram(&self) -> usize {
        self.max_datagram
    }

    fn send(&self, to: SocketAddr, datagram: &[u8]) {
        let _ = self.outgoing.push((to, datagram.into()));
        self.sleeper.wake_by_ref();
    }

    fn listen(&self, from: SocketAddr, inbox: Weak<Inbox>) {
        let mut inboxes = self.inboxes();
        inboxes.retain(|_, inbox| inbox.strong_count() > 0);
        inboxes.insert(from, inbox);
    }
}

impl Polled for Running {
    fn port(&mut self) -> &mut dyn Port {
        &mut *self.port
    }

    fn turn(&mut self, now: Instant) -> Option<Turn> {
        self.driver.waiting.pop().map(|waiting| waiting.send(()));
        let mut did_work = self.port.receive(now, &mut |route, datagram| {
            let inbox = self.driver.inboxes().get(&route.remote).and_then(Weak::upgrade);
            inbox.inspect(|inbox| inbox.deliver(datagram));
        });
        while self.port.has_room()
            && let Some((to, datagram)) = self.driver.outgoing.pop()
        {
            self.port.send_to(to, &datagram);
            did_work = true;
        }
        Some(Turn { did_work, is_blocked: !self.port.flush() })
    }

    fn deadline(&self) -> Option<Instant> {
        self.port.deadline()
    }

    fn doorbells(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [self.port.doorbell(), None]
    }
}
