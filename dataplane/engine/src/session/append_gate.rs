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

/// An append that would wait longer is refused, before its producer would blame the disk.
const LONGEST_WAIT: Duration = Duration::from_secs(20);
/// A refusal ends the channel, so it waits this long for the acknowledgements of the appends before it. Without those
/// the producer would send them again, and pay for them again.
const SECOND_TRY_AFTER: Duration = Duration::from_secs(2);
const BELOW_FLOOR: &str = "the node's disk is down to its floor of free space; free some, shorten a stream's retention, or lower `disk.min_free`";

#[derive(Debug, PartialEq)]
pub(crate) enum Passage {
    Now(Append),
    /// The gate keeps it. Nothing more may be read from its channel, so flow control slows the producer.
    Later,
    /// With the reason. The producer may try again.
    Refused(String),
}

struct Attempt {
    append: Append,
    /// Its client has paid for it.
    is_booked: bool,
    is_last: bool,
}

#[derive(Default)]
pub(crate) struct AppendGate {
    room: Arc<DiskRoom>,
    accounts: FxHashMap<ChannelId, Arc<Account>>,
    held: FxHashMap<ChannelId, (Instant, Attempt)>,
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
        self.accounts.remove(&channel);
        if let Some((at, _)) = self.held.remove(&channel) {
            self.timers.remove(&(at, channel));
        }
    }

    pub fn admit(&mut self, channel: ChannelId, append: Append, now: Instant) -> Passage {
        self.attempt(channel, Attempt { append, is_booked: false, is_last: false }, now)
    }

    /// `None` if it keeps no append of the channel.
    #[inline]
    pub fn resume(&mut self, channel: ChannelId, now: Instant) -> Option<Passage> {
        if self.held.get(&channel)?.0 > now {
            return Some(Passage::Later);
        }
        self.held.remove(&channel).map(|(_, attempt)| self.attempt(channel, attempt, now))
    }

    fn attempt(&mut self, channel: ChannelId, attempt: Attempt, now: Instant) -> Passage {
        let records = &attempt.append.records;
        let account = self.accounts.get(&channel).filter(|_| !attempt.is_booked);
        let booking = account.map_or(Ok(now), |account| account.book(records.len(), now, LONGEST_WAIT));
        let stored = || (records.len() + bodies(records).count() * HEADER_BYTES) as u64;
        let why = match booking {
            Ok(at) if at > now => {
                self.delayed += 1;
                return self.hold(channel, at, Attempt { is_booked: true, is_last: false, ..attempt });
            }
            Ok(_) if self.room.take(stored) => return Passage::Now(attempt.append),
            Ok(_) => BELOW_FLOOR.into(),
            Err(ref why) => why.clone(),
        };
        if !attempt.is_last {
            return self.hold(
                channel,
                now + SECOND_TRY_AFTER,
                Attempt { is_booked: booking.is_ok(), is_last: true, ..attempt },
            );
        }
        self.refused += 1;
        Passage::Refused(why)
    }

    fn hold(&mut self, channel: ChannelId, until: Instant, attempt: Attempt) -> Passage {
        self.held.insert(channel, (until, attempt));
        self.timers.insert((until, channel));
        Passage::Later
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
