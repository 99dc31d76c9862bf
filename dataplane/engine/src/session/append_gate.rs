//! Lets appends in at their clients' rates, and while the disk is above its floor.

use crate::common::DiskRoom;
use rustc_hash::FxHashMap;
use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_proto::{batch::bodies, frame::HEADER_BYTES, message::Append};
use tailcast_quic::ChannelId;
use tailcast_trust::Account;

/// An append that would wait longer is refused, long before its producer would blame the disk.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const BELOW_FLOOR: &str = "the node's disk is down to its floor of free space; free some, shorten a stream's retention, or lower `disk.min_free`";

#[derive(Debug, PartialEq)]
pub(crate) enum Passage {
    Now(Append),
    /// The gate keeps it. Nothing more may be read from its channel, so flow control slows the producer.
    Later,
    /// With the reason. The producer may try again.
    Refused(String),
}

#[derive(Default)]
pub(crate) struct AppendGate {
    room: Arc<DiskRoom>,
    accounts: FxHashMap<ChannelId, Arc<Account>>,
    held: FxHashMap<ChannelId, (Instant, Append)>,
    /// When each channel is to be looked at again.
    timers: BTreeSet<(Instant, ChannelId)>,
    delayed: u64,
    refused: u64,
}

impl AppendGate {
    pub fn set_room(&mut self, room: Arc<DiskRoom>) {
        self.room = room;
    }

    pub fn add_producer(&mut self, channel: ChannelId, account: Arc<Account>) {
        self.accounts.insert(channel, account);
    }

    pub fn remove(&mut self, channel: ChannelId) {
        if self.accounts.remove(&channel).is_some()
            && let Some((at, _)) = self.held.remove(&channel)
        {
            self.timers.remove(&(at, channel));
        }
    }

    pub fn admit(&mut self, channel: ChannelId, append: Append, now: Instant) -> Passage {
        let account = self.accounts.get(&channel);
        match account.map_or(Ok(now), |account| account.book(append.records.len(), now, LONGEST_WAIT)) {
            Ok(at) if at <= now => self.take_room(append),
            Ok(at) => {
                self.delayed += 1;
                self.held.insert(channel, (at, append));
                self.timers.insert((at, channel));
                Passage::Later
            }
            Err(why) => self.refuse(why),
        }
    }

    /// `None` if it keeps no append of the channel.
    #[inline]
    pub fn resume(&mut self, channel: ChannelId, now: Instant) -> Option<Passage> {
        if self.held.get(&channel)?.0 > now {
            return Some(Passage::Later);
        }
        self.held.remove(&channel).map(|(_, append)| self.take_room(append))
    }

    fn take_room(&mut self, append: Append) -> Passage {
        let stored = || (append.records.len() + bodies(&append.records).count() * HEADER_BYTES) as u64;
        if self.room.take(stored) { Passage::Now(append) } else { self.refuse(BELOW_FLOOR.into()) }
    }

    fn refuse(&mut self, why: String) -> Passage {
        self.refused += 1;
        Passage::Refused(why)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.first().map(|(at, _)| *at)
    }

    /// A channel whose append has waited long enough.
    pub fn poll_due(&mut self, now: Instant) -> Option<ChannelId> {
        self.deadline().filter(|at| *at <= now)?;
        self.timers.pop_first().map(|(_, channel)| channel)
    }

    /// The appends that have been delayed, and those that have been refused.
    pub fn counts(&self) -> (u64, u64) {
        (self.delayed, self.refused)
    }
}
