//! What a shard remembers of its producers, so that a retried append is acknowledged and not stored twice.
//!
//! A producer numbers its records from 0 in each shard. The table is saved at the start of every file, and
//! `Producer` frames let recovery bring it up to date from the last file alone.

use bytes::{Buf, BufMut};
use rustc_hash::FxHashMap;
use std::collections::VecDeque;
use tailcast_proto::{Malformed, ProducerId, Sequence, limits::MAX_APPENDS_IN_FLIGHT, message::Run};

/// Beyond this, the producers that wrote least recently are forgotten.
pub(crate) const MAX_PRODUCERS: usize = 16_384;
/// An append is one span, or more if crashes cut it.
const MAX_SPANS: usize = 3 * MAX_APPENDS_IN_FLIGHT;

/// Consecutive records of a producer that have consecutive sequences.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub first: u64,
    pub run: Run,
}

impl Span {
    pub fn end(&self) -> u64 {
        self.first.saturating_add(self.run.count)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Producers(FxHashMap<ProducerId, VecDeque<Span>>);

impl Producers {
    /// The number of the producer's next record, if it is remembered.
    pub(crate) fn next(&self, producer: ProducerId) -> Option<u64> {
        self.0.get(&producer)?.back().map(Span::end)
    }

    pub(crate) fn record(&mut self, producer: ProducerId, span: Span) {
        let spans = self.0.entry(producer).or_default();
        match spans.back_mut() {
            Some(last)
                if last.end() == span.first && last.run.sequence + last.run.count == span.run.sequence =>
            {
                last.run.count = last.run.count.saturating_add(span.run.count);
            }
            _ => spans.push_back(span),
        }
        if spans.len() > MAX_SPANS {
            spans.pop_front();
        }
        if self.0.len() > MAX_PRODUCERS {
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) {
        let last_write = |spans: &VecDeque<Span>| spans.back().map(|span| span.run.sequence);
        let mut writes: Vec<_> = self.0.values().map(last_write).collect();
        let cutoff = *writes.select_nth_unstable(MAX_PRODUCERS / 64).1;
        self.0.retain(|_, spans| last_write(spans) > cutoff);
    }

    /// Drops the spans that the producer will not ask about again.
    pub(crate) fn trim_spans(&mut self, producer: ProducerId, below: u64) {
        if let Some(spans) = self.0.get_mut(&producer) {
            spans.drain(..spans.partition_point(|span| span.end() <= below).min(spans.len() - 1));
        }
    }

    pub(crate) fn forget(&mut self, producer: ProducerId) {
        self.0.remove(&producer);
    }

    /// The sequences of `count` records from number `first`, if all are remembered.
    pub(crate) fn runs(&self, producer: ProducerId, first: u64, count: u64) -> Option<Vec<Run>> {
        let overlap = |span: &Span| {
            let from = span.first.max(first);
            let to = span.end().min(first + count);
            (from < to).then(|| Run { sequence: span.run.sequence + (from - span.first), count: to - from })
        };
        let runs: Vec<Run> = self.0.get(&producer)?.iter().filter_map(overlap).collect();
        (runs.iter().map(|run| run.count).sum::<u64>() == count).then_some(runs)
    }

    pub(crate) fn put(&self, out: &mut Vec<u8>) {
        out.put_u32_le(self.0.len() as u32);
        for (producer, spans) in &self.0 {
            out.put_u128_le(producer.0);
            out.put_u8(spans.len() as u8);
            let words = spans.iter().flat_map(|span| [span.first, span.run.sequence.0, span.run.count]);
            words.for_each(|word| out.put_u64_le(word));
        }
    }

    pub(crate) fn get(bytes: &mut &[u8]) -> Result<Self, Malformed> {
        let mut table = Self::default();
        for _ in 0..bytes.try_get_u32_le()? {
            let producer = ProducerId(bytes.try_get_u128_le()?);
            for _ in 0..bytes.try_get_u8()? {
                let first = bytes.try_get_u64_le()?;
                let run = Run { sequence: Sequence(bytes.try_get_u64_le()?), count: bytes.try_get_u64_le()? };
                table.record(producer, Span { first, run });
            }
        }
        Ok(table)
    }
}

/// The body of a `Producer` frame: the next record is number `first` of `producer`.
pub(crate) fn put_writer(producer: ProducerId, first: u64) -> Vec<u8> {
    [&producer.0.to_le_bytes()[..], &first.to_le_bytes()].concat()
}

pub(crate) fn get_writer(mut body: &[u8]) -> Result<(ProducerId, u64), Malformed> {
    Ok((ProducerId(body.try_get_u128_le()?), body.try_get_u64_le()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_table_forgets_those_who_wrote_least_recently() {
        let mut table = Producers::default();
        for id in 0..=MAX_PRODUCERS as u64 {
            table.record(
                ProducerId(id.into()),
                Span { first: 0, run: Run { sequence: Sequence(id), count: 1 } },
            );
        }
        assert_eq!((table.next(ProducerId(0)), table.next(ProducerId(300))), (None, Some(1)));
    }
}
