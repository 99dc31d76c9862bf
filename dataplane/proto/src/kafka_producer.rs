//! How the epoch and the sequences of an idempotent Kafka producer become the record numbers by which a shard
//! recognizes a retry. So those are stored and copied with the records, like any producer's.
//!
//! A number has 15 bits of epoch, 16 bits that count how often the sequence has wrapped, and 31 bits of sequence.

use crate::ProducerId;

const SEQUENCE_BITS: u32 = 31;
const EPOCH_SHIFT: u32 = SEQUENCE_BITS + 16;
/// A sequence wraps at this.
const SEQUENCES: u64 = 1 << SEQUENCE_BITS;
/// The upper half of its id. A native producer draws all 128 bits at random.
const ID_PREFIX: u64 = u64::from_be_bytes(*b"kafka-id");

pub fn id(kafka_id: u64) -> ProducerId {
    ProducerId(u128::from(ID_PREFIX) << 64 | u128::from(kafka_id))
}

pub fn is_id(producer: ProducerId) -> bool {
    (producer.0 >> 64) as u64 == ID_PREFIX
}

/// The number as it is sent, which says nothing of wraps.
pub fn number(epoch: u16, sequence: u32) -> u64 {
    (u64::from(epoch) << EPOCH_SHIFT) | (u64::from(sequence) % SEQUENCES)
}

pub fn epoch_of(number: u64) -> u64 {
    number >> EPOCH_SHIFT
}

/// Whether a record with this number may follow any record of an earlier epoch.
pub fn begins_epoch(number: u64) -> bool {
    number == epoch_of(number) << EPOCH_SHIFT
}

/// The number with the epoch and the sequence of `sent` that is nearest to `near`, a number of the same producer.
pub fn unwrap(sent: u64, near: u64) -> u64 {
    if epoch_of(sent) != epoch_of(near) {
        return sent;
    }
    let ahead = near + sent.wrapping_sub(near) % SEQUENCES;
    let behind = ahead.checked_sub(SEQUENCES).filter(|behind| epoch_of(*behind) == epoch_of(near));
    behind.filter(|_| ahead - near > SEQUENCES / 2).unwrap_or(ahead)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sequence_that_wraps_goes_on_and_a_retry_from_before_the_wrap_stays_behind() {
        let last = number(3, i32::MAX as u32);
        assert_eq!(unwrap(number(3, 0), last + 1), last + 1);
        assert_eq!(unwrap(number(3, 9), last + 5), last + 10);
        assert_eq!(unwrap(last, last + 5), last);
        assert_eq!(unwrap(last, number(3, 5)), last, "nothing lies before the epoch's start");
        assert_eq!(unwrap(number(4, 0), last + 5), number(4, 0));
        assert!(begins_epoch(number(4, 0)) && !begins_epoch(last + 1));
    }
}
