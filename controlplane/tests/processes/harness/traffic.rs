//! A steady producer, and consumers that check every byte, for tests to disturb.

use super::{Node, nfs, wait_for};
use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    thread::{self, JoinHandle},
    time::Duration,
};
use tailcast_client::{
    ConsumerOptions, ReadStats, Via,
    blocking::{Client, Consumer},
};

/// About 400 KB a second, and less in all than a default quota holds.
const BURST: u64 = 4;
const PAUSE: Duration = Duration::from_millis(10);
/// The guest that has NFS is emulated, and more would leave it no time for anything else.
const PAUSE_ON_NFS: Duration = Duration::from_millis(500);
const MAX_RECORDS: u64 = 45_000;

fn record(number: u64) -> [u8; 1000] {
    let mut record = [0; 1000];
    fastrand::Rng::with_seed(number).fill(&mut record);
    record
}

pub fn client(node: &Node) -> Client {
    let client = Client::new(&node.server).unwrap().retry_for(super::TEST_TIMEOUT);
    node.credential().into_iter().fold(client, |client, path| client.credential(path).unwrap())
}

fn check_next(consumer: &mut Consumer, number: u64) {
    let got = consumer.next().unwrap().unwrap();
    assert!(got.sequence == number && got.value == record(number), "record {number} is wrong");
}

/// A consumer that does not follow gives the lines `expected`.
#[track_caller]
pub fn read_all(mut consumer: Consumer, expected: &[u8]) -> ReadStats {
    let got = std::iter::from_fn(|| Some([consumer.next().unwrap()?.value, b"\n"].concat()));
    super::assert_same(&got.collect::<Vec<_>>().concat(), expected, "the consumer");
    consumer.stats()
}

/// Reads the first `count` records of stream `s` over the network, as a new consumer.
pub fn replay(client: &Client, count: u64) -> ReadStats {
    let mut consumer = client.consumer("s", ConsumerOptions::new().via(Via::Network)).unwrap();
    (0..count).for_each(|number| check_next(&mut consumer, number));
    consumer.stats()
}

#[derive(Default)]
struct Progress {
    read: AtomicU64,
    stats: Mutex<ReadStats>,
    cluster: Mutex<String>,
}

/// Runs on a stream of one shard. Each client is told of one node only.
pub struct Traffic {
    acknowledged: Arc<AtomicU64>,
    should_stop: Arc<AtomicBool>,
    /// The producer holds it for each burst.
    turn: Arc<Mutex<()>>,
    producer: JoinHandle<()>,
    consumers: Vec<(Arc<Progress>, JoinHandle<()>)>,
}

impl Traffic {
    /// On stream `s`, with consumers that stay in their cluster.
    pub fn start(source: &Node, destination: &Node, options: ConsumerOptions) -> Self {
        Self::on("s", source, destination, options.failover_after(None))
    }

    /// One consumer reads by shared memory and one by the network.
    pub fn on(stream: &str, source: &Node, destination: &Node, options: ConsumerOptions) -> Self {
        let (acknowledged, should_stop) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicBool::new(false)));
        let follow = |via| {
            let mut consumer = client(destination).consumer(stream, options.clone().via(via)).unwrap();
            let (progress, should_stop) = (Arc::new(Progress::default()), should_stop.clone());
            let shared = progress.clone();
            let reading = thread::spawn(move || {
                for number in (0..).take_while(|_| !should_stop.load(SeqCst)) {
                    check_next(&mut consumer, number);
                    *shared.stats.lock().unwrap() = consumer.stats();
                    consumer.cluster().clone_into(&mut shared.cluster.lock().unwrap());
                    shared.read.store(number + 1, SeqCst);
                }
            });
            (progress, reading)
        };
        let consumers = [Via::SharedMemory, Via::Network].map(follow).into();
        let (producer, count) = (client(source).producer(stream).unwrap(), acknowledged.clone());
        let owners = Arc::downgrade(&should_stop);
        let turn = Arc::new(Mutex::new(()));
        let producers_turn = turn.clone();
        let producer = thread::spawn(move || {
            // It outlasts the consumers, so that each has a record to wake for.
            for first in (0..MAX_RECORDS).step_by(BURST as usize).take_while(|_| owners.strong_count() > 0) {
                let turn = producers_turn.lock().unwrap();
                let receipts: Vec<_> =
                    (first..first + BURST).map(|number| producer.send(&record(number)).unwrap()).collect();
                (first..)
                    .zip(receipts)
                    .for_each(|(number, receipt)| assert_eq!(receipt.durable().unwrap().sequence, number));
                count.store(first + BURST, SeqCst);
                drop(turn);
                thread::sleep(if nfs::home().is_some() { PAUSE_ON_NFS } else { PAUSE });
            }
        });
        let traffic = Self { acknowledged, should_stop, turn, producer, consumers };
        traffic.flows();
        traffic
    }

    pub fn acknowledged(&self) -> u64 {
        self.acknowledged.load(SeqCst)
    }

    #[track_caller]
    pub fn wait_until(&self, what: &str, mut holds: impl FnMut() -> bool) {
        wait_for(what, || {
            let mut threads = self.consumers.iter().map(|(_, thread)| thread).chain([&self.producer]);
            assert!(!threads.any(JoinHandle::is_finished), "the traffic has failed while waiting for {what}");
            holds()
        });
    }

    /// Waits until records that are yet to be produced have reached every consumer.
    #[track_caller]
    pub fn flows(&self) {
        let target = self.acknowledged() + if nfs::home().is_some() { 20 } else { 100 };
        self.wait_until("records to flow", || self.slowest() >= target);
    }

    /// Runs `act` at a moment when every record has reached every consumer.
    #[track_caller]
    pub fn while_drained(&self, act: impl FnOnce()) {
        let _turn = self.turn.lock().unwrap();
        self.wait_until("the consumers to catch up", || self.slowest() == self.acknowledged());
        act();
    }

    /// How many records the consumer that is furthest behind has read.
    pub fn slowest(&self) -> u64 {
        self.consumers.iter().map(|(progress, _)| progress.read.load(SeqCst)).min().unwrap()
    }

    /// Waits until every consumer gets its records from `cluster`.
    #[track_caller]
    pub fn flows_from(&self, cluster: &str) {
        let are_there =
            || self.consumers.iter().all(|(progress, _)| *progress.cluster.lock().unwrap() == cluster);
        self.wait_until(&format!("consumers in cluster {cluster}"), are_there);
        self.flows();
    }

    /// The sum over the consumers.
    pub fn total(&self, count: fn(&ReadStats) -> u64) -> u64 {
        self.consumers.iter().map(|(progress, _)| count(&progress.stats.lock().unwrap())).sum()
    }

    /// Stops, and returns the number of records.
    pub fn finish(self) -> u64 {
        self.flows();
        self.should_stop.store(true, SeqCst);
        self.consumers.into_iter().for_each(|(_, thread)| thread.join().unwrap());
        drop(self.should_stop);
        self.producer.join().unwrap();
        self.acknowledged.load(SeqCst)
    }
}
