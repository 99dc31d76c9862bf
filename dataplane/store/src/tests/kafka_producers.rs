use super::*;
use tailcast_proto::{
    batch::{Compression, compress},
    kafka_producer::{id, number},
};

const PRODUCER: u64 = 77;

fn answer(shard: &mut Shard, epoch: u16, sequence: u32, count: usize) -> Result<Vec<u64>, Rejected> {
    shard.push(id(PRODUCER).0, number(epoch, sequence), &vec![&b"value"[..]; count]);
    shard.answers().remove(0)
}

#[test]
fn a_later_epoch_begins_at_zero_and_fences_the_earlier_also_after_a_restart() {
    let mut shard = Shard::new(1 << 20, false);
    assert_eq!(answer(&mut shard, 0, 0, 2).unwrap(), [0, 1]);
    assert!(matches!(answer(&mut shard, 0, 3, 1), Err(Rejected::OutOfOrder)));
    assert!(matches!(answer(&mut shard, 1, 2, 1), Err(Rejected::OutOfOrder)));
    assert_eq!(answer(&mut shard, 1, 0, 1).unwrap(), [2]);
    shard.restart();
    assert!(matches!(answer(&mut shard, 0, 2, 1), Err(Rejected::StaleEpoch)));
    assert_eq!(answer(&mut shard, 1, 0, 1).unwrap(), [2]);
    assert_eq!(answer(&mut shard, 1, 1, 1).unwrap(), [3]);
}

#[test]
fn a_sequence_wraps_with_appends_in_flight_and_retries_on_both_sides_are_recognized() {
    let mut shard = Shard::new(1 << 20, false);
    let last = i32::MAX as u32;
    for sequence in [last, 1, last, 1] {
        shard.push(id(PRODUCER).0, number(0, sequence), &[b"a", b"b"]);
    }
    let answers: Vec<_> = shard.answers().into_iter().map(Result::unwrap).collect();
    assert_eq!(answers, [[0, 1], [2, 3], [0, 1], [2, 3]]);
    shard.restart();
    assert_eq!(answer(&mut shard, 0, last, 2).unwrap(), [0, 1]);
    assert_eq!(answer(&mut shard, 0, 3, 1).unwrap(), [4]);
}

#[test]
fn a_batch_that_overlaps_a_whole_one_is_refused_and_one_that_a_crash_has_cut_is_completed() {
    let mut shard = Shard::new(1 << 20, false);
    answer(&mut shard, 0, 0, 3).unwrap();
    assert!(matches!(answer(&mut shard, 0, 2, 3), Err(Rejected::OutOfOrder)));
    assert_eq!(answer(&mut shard, 0, 3, 2).unwrap(), [3, 4]);
    let bytes = fs::read(shard.last_file()).unwrap();
    assert_eq!(shard.next_after(&bytes[..bytes.len() - 1], Origin::Source), 4);
    shard.restart();
    assert_eq!(answer(&mut shard, 0, 3, 2).unwrap(), [3, 4]);
}

#[test]
fn a_compressed_batch_that_is_stored_in_part_is_not_stored_again() {
    let mut shard = Shard::new(1 << 20, false);
    answer(&mut shard, 0, 0, 1).unwrap();
    shard.restart();
    let mut records = Vec::new();
    (0..2).for_each(|_| Body::value(&[0; 100]).put(&mut records));
    shard.push_encoded(id(PRODUCER).0, 0, compress(Compression::Lz4, &records, 2).unwrap());
    assert!(matches!(shard.answers()[..], [Err(Rejected::OutOfOrder)]));
}
