//! The MAC address by which each peer is reached, as the kernel knows it. A thread asks, so that the loop never waits.

use crate::host::{Host, NextHop};
use rustc_hash::FxHashMap;
use std::{
    io,
    net::IpAddr,
    sync::mpsc::{Receiver, SyncSender, sync_channel},
    time::{Duration, Instant},
};

/// A full table is emptied, and refills from traffic.
const CAPACITY: usize = 57_000;
/// With more questions open, a peer's datagrams go through the kernel for longer.
const OPEN_QUESTIONS: usize = 1024;
const RETRY: Duration = Duration::from_millis(20);
/// How soon a change of a route or a neighbour is followed.
const FRESH: Duration = Duration::from_secs(1);
/// An answer that is this much overdue for renewal is not used meanwhile.
const EXPIRED: Duration = Duration::from_secs(10);

struct Entry {
    mac: Option<[u8; 6]>,
    ask_at: Instant,
}

pub(super) struct NextHops {
    entries: FxHashMap<IpAddr, Entry>,
    questions: SyncSender<IpAddr>,
    answers: Receiver<(IpAddr, NextHop)>,
}

impl NextHops {
    /// For datagrams from the address `own` that leave by `interface`.
    pub fn start(interface: u32, own: IpAddr) -> io::Result<Self> {
        let (questions, asked) = sync_channel(OPEN_QUESTIONS);
        let (answered, answers) = sync_channel(OPEN_QUESTIONS);
        let mut host = Host::open()?;
        let answer = move |peer| answered.send((peer, host.next_hop(interface, own, peer)));
        std::thread::Builder::new()
            .name("routes".into())
            .spawn(move || asked.into_iter().try_for_each(answer))?;
        Ok(Self {
            entries: FxHashMap::with_capacity_and_hasher(CAPACITY, Default::default()),
            questions,
            answers,
        })
    }

    pub fn take_answers(&mut self, now: Instant) {
        for (peer, hop) in self.answers.try_iter().take(OPEN_QUESTIONS) {
            let mac = if let NextHop::Known(mac) = hop { Some(mac) } else { None };
            let ask_at = now + if hop == NextHop::Unresolved { RETRY } else { FRESH };
            self.entries.entry(peer).and_modify(|entry| *entry = Entry { mac, ask_at });
        }
    }

    /// `None` if the kernel must send to this peer, for now.
    #[inline]
    pub fn resolve(&mut self, peer: IpAddr, now: Instant) -> Option<[u8; 6]> {
        if self.entries.len() == CAPACITY && !self.entries.contains_key(&peer) {
            self.entries.clear();
        }
        let entry = self.entries.entry(peer).or_insert(Entry { mac: None, ask_at: now });
        if now >= entry.ask_at {
            entry.mac = entry.mac.filter(|_| now < entry.ask_at + EXPIRED);
            entry.ask_at = now + if self.questions.try_send(peer).is_ok() { FRESH } else { RETRY };
        }
        entry.mac
    }
}
