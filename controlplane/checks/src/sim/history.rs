//! What producers were told and what consumers saw of one shard, and whether the two agree.

use anyhow::{Result, bail, ensure};
use fastrand::Rng;
use rustc_hash::{FxBuildHasher, FxHashMap};
use std::{collections::BTreeMap, hash::BuildHasher};
use tailcast_proto::{
    EpochId, Epochs, Mark, Offset, Time,
    attributes::Attributes,
    frame::{Header, Kind},
};

/// A producer, and its number for a record.
type Record = (u64, u64);

#[derive(Default)]
pub struct History {
    /// The hash of each frame that anyone has seen, in any cluster.
    frames: FxHashMap<(EpochId, Offset), u64>,
    /// By epoch and sequence.
    records: FxHashMap<(EpochId, u64), Record>,
    /// With their sequences.
    acknowledged: Vec<(u64, Record)>,
    has_attributes: bool,
}

/// Mostly short, sometimes of many chunks, and sometimes zeros like a sector that was never written.
pub fn value(producer: u64, number: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(producer ^ number << 32);
    let longest = if rng.u8(..50) == 0 { 100_000 } else { [10, 300, 300, 6000][rng.usize(..4)] };
    let mut bytes = vec![0; rng.usize(..longest)];
    if rng.u8(..10) > 0 {
        rng.fill(&mut bytes);
    }
    [&producer.to_le_bytes()[..], &number.to_le_bytes(), &bytes].concat()
}

fn record_of(bytes: &[u8]) -> Option<Record> {
    let (producer, rest) = bytes.split_first_chunk()?;
    let record = (u64::from_le_bytes(*producer), u64::from_le_bytes(*rest.first_chunk()?));
    (value(record.0, record.1) == bytes).then_some(record)
}

impl History {
    pub fn new(has_attributes: bool) -> Self {
        Self { has_attributes, ..Self::default() }
    }

    /// Those of a record, which are empty for half of them. Some span sectors and chunks, so that a crash can tear them.
    pub fn attributes(&self, producer: u64, number: u64) -> Vec<u8> {
        let mut rng = Rng::with_seed(!producer ^ number << 32);
        let mut bytes = Vec::new();
        if self.has_attributes && rng.bool() {
            Attributes::put_start(&mut bytes, Some(Time(rng.u64(..))), true);
            for _ in 0..rng.usize(..3) {
                let len = [0, 30, 700, 6000][rng.usize(..4)];
                Attributes::put_header(&mut bytes, "name", Some(&vec![rng.u8(..2); len]));
            }
        }
        bytes
    }

    pub fn acknowledge(&mut self, sequence: u64, producer: u64, number: u64) {
        self.acknowledged.push((sequence, (producer, number)));
    }

    /// The acknowledged records that are not where they were said to be in the history that `last` has read. Of a
    /// record that retention took before anyone saw it, only the sequence can be checked.
    pub fn lost(&self, last: &Cursor) -> Vec<u64> {
        let is_kept = |(sequence, record): &&(u64, Record)| {
            let epoch = last.epochs.as_slice().iter().rfind(|epoch| epoch.start.sequence.0 <= *sequence);
            let seen = epoch.and_then(|epoch| self.records.get(&(epoch.id, *sequence)));
            *sequence < last.next.sequence.0 && seen.is_none_or(|seen| seen == record)
        };
        self.acknowledged.iter().filter(|told| !is_kept(told)).map(|(sequence, _)| *sequence).collect()
    }
}

/// Reads a shard's bytes from the start of a file on, and checks that they are of one history.
#[derive(Clone, Default)]
pub struct Cursor {
    epochs: Epochs,
    /// The frame that `partial` begins.
    next: Mark,
    partial: Vec<u8>,
    /// The last of each producer.
    numbers: BTreeMap<u64, u64>,
    /// What the next frame must hold, if the last one was a record with attributes.
    due_trailer: Option<Vec<u8>>,
}

impl Cursor {
    pub fn at(start: Mark) -> Self {
        Self { next: start, ..Self::default() }
    }

    /// Of the next byte.
    pub fn offset(&self) -> Offset {
        self.next.offset + self.partial.len()
    }

    /// The whole frames that it has read, if any.
    pub fn history(&self) -> Option<tailcast_proto::History> {
        let history = tailcast_proto::History { epochs: self.epochs.clone(), end: self.next.offset };
        (!self.epochs.as_slice().is_empty()).then_some(history)
    }

    pub fn drop_partial(&mut self) {
        self.partial.clear();
    }

    pub fn read(&mut self, bytes: &[u8], history: &mut History) -> Result<()> {
        let mut buffer = std::mem::take(&mut self.partial);
        buffer.extend(bytes);
        let mut rest = &buffer[..];
        while let Some(raw) = rest.first_chunk() {
            let at = self.next;
            let Ok(header) = Header::parse(at.offset, raw) else {
                bail!("violated: no frame begins at {at:?}")
            };
            let Some(frame) = rest.split_off(..header.frame_bytes()) else { break };
            ensure!(
                header.verifies(frame) && header.stamp.sequence == at.sequence,
                "violated: the frame at {at:?} is wrong"
            );
            self.read_frame(&header, frame, history)?;
            self.next = Mark { offset: at.offset + frame.len(), sequence: header.next_sequence() };
        }
        self.partial = rest.into();
        Ok(())
    }

    fn read_frame(&mut self, header: &Header, frame: &[u8], history: &mut History) -> Result<()> {
        let at = self.next;
        let body = header.body(frame).value;
        let trailer = (header.stamp.kind == Kind::Trailer).then_some(body);
        ensure!(
            trailer == self.due_trailer.take().as_deref(),
            "violated: a record and its trailer are apart at {at:?}"
        );
        if header.stamp.kind == Kind::FileStart {
            let epochs = Epochs::of_file_start(body);
            let is_first = self.epochs.as_slice().is_empty();
            ensure!(
                is_first || epochs.before(at.offset) == self.epochs.as_slice(),
                "violated: two histories are mixed before {at:?}"
            );
            self.epochs = epochs;
        }
        let epoch = self.epochs.last_id();
        let hash = FxBuildHasher.hash_one(frame);
        let seen = *history.frames.entry((epoch, at.offset)).or_insert(hash);
        ensure!(seen == hash, "violated: the frame at {at:?} has changed since it was seen");
        if header.stamp.kind == Kind::Record {
            let Some((producer, number)) = record_of(body) else {
                bail!("violated: no one has sent the record at {at:?}")
            };
            let last = self.numbers.insert(producer, number);
            ensure!(
                last.is_none_or(|last| last + 1 == number),
                "violated: the record at {at:?} is out of order"
            );
            self.due_trailer = Some(history.attributes(producer, number)).filter(|bytes| !bytes.is_empty());
            ensure!(
                header.has_trailer == self.due_trailer.is_some(),
                "violated: the record at {at:?} is wrong about its trailer"
            );
            history.records.insert((epoch, at.sequence.0), (producer, number));
        }
        Ok(())
    }
}
