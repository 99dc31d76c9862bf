//! Moves what a channel from the upstream has brought into a shard's writer.

use super::lineage::Lineage;
use crate::common::Context;
use std::time::Duration;
use tailcast_cache::LaneWriter;
use tailcast_copy::{Operation, Shard, Writer};
use tailcast_proto::{FileName, Offset, message::Message};
use tailcast_quic::{ChannelId, Closed};

/// Bytes that one shard takes from a channel in one turn.
const TURN_BYTES: usize = 1 << 20;
const UNEXPECTED: &str = "the upstream cluster sent something unexpected";

/// Which of a shard's two channels from the upstream it is.
#[derive(Clone, Copy)]
pub(super) enum Inlet {
    /// The live tail, without end.
    Feed(ChannelId),
    /// History, up to `end`.
    Fetch { channel: ChannelId, end: Offset },
}

/// Why no more was taken.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Stop {
    /// Nothing more has arrived, or the writer has no room.
    Idle,
    /// The shard has had its share of this turn.
    TurnOver,
    /// All that was fetched has arrived.
    Complete,
    /// The next bytes are older than this, the upstream's oldest file.
    Gone(FileName),
    Failed(String),
}

impl Stop {
    pub fn ends_channel(&self) -> bool {
        !matches!(self, Self::Idle | Self::TurnOver)
    }
}

/// The effects of taking all that a shard's upstream has sent.
#[derive(Default)]
pub(super) struct Received {
    pub has_heartbeat: bool,
    /// The shard must be looked at again without waiting.
    pub has_more: bool,
    /// A copy has skipped a gap, and the files that it had must now be removed.
    pub has_restarted: bool,
    /// The age of the first record that arrived, by the source's clock and ours.
    pub copy_delay: Option<Duration>,
}

/// `on_message` is given the shard's bytes in each message, and whether the files then lack none of the cached ones.
pub(super) fn take(
    inlet: Inlet,
    (writer, lineage): (&mut Writer, &mut Lineage),
    shard: &mut Shard,
    lane: &mut LaneWriter,
    cx: &mut Context<'_>,
    mut on_message: impl FnMut(usize, bool),
) -> Stop {
    let (channel, operation) = match inlet {
        Inlet::Feed(channel) => (channel, Operation::Cache),
        Inlet::Fetch { channel, .. } => (channel, Operation::Durable),
    };
    let mut taken = 0;
    let stop = loop {
        if matches!(inlet, Inlet::Fetch { end, .. } if end <= writer.pending_end()) {
            break Stop::Complete;
        }
        if taken >= TURN_BYTES {
            break Stop::TurnOver;
        }
        if !writer.wants(operation, shard, cx.now) {
            break Stop::Idle;
        }
        let received = match cx.channels.read(channel).transpose() {
            None => break Stop::Idle,
            Some(Ok(Message::Gone(oldest))) => break Stop::Gone(oldest),
            Some(answer @ (Ok(Message::Refused { .. }) | Err(_))) => break Stop::Failed(describe(answer)),
            Some(Ok(Message::History(history))) => {
                if let Err(problem) = lineage.check(history.as_ref(), shard) {
                    break Stop::Failed(problem);
                }
                if operation == Operation::Cache {
                    lineage.adopt(history, shard);
                }
                continue;
            }
            Some(Ok(message)) => {
                if matches!(&message, Message::File(file) if file.start.offset >= shard.end()) {
                    lineage.note_file(shard);
                }
                writer.receive(message, shard, lane, cx.now)
            }
        };
        let Ok(bytes) = received else { break Stop::Failed(UNEXPECTED.into()) };
        taken += bytes;
        on_message(bytes, writer.is_in_step(shard));
    };
    match operation {
        Operation::Cache => cx.counters.copy_cache_bytes += taken as u64,
        Operation::Durable => cx.counters.copy_fetched_bytes += taken as u64,
    }
    cx.counters.malformed += u64::from(matches!(&stop, Stop::Failed(problem) if problem == UNEXPECTED));
    stop
}

/// The problem to report when the upstream has answered otherwise than it was asked to.
pub(super) fn describe(answer: Result<Message, Closed>) -> String {
    match answer {
        Ok(Message::Refused { text, .. }) => format!("the upstream cluster refused: {text}"),
        Err(Closed::Lost(why)) => format!("the link to the upstream cluster is down: {why}"),
        _ => UNEXPECTED.into(),
    }
}
