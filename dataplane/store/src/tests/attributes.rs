use super::*;
use tailcast_proto::attributes::Attributes;

fn append_stamped(shard: &mut Shard, number: u64, timestamp: u64, len: usize) {
    let mut attributes = Vec::new();
    Attributes::put_start(&mut attributes, Some(Time(timestamp)), true);
    let mut records = Vec::new();
    Body { attributes: Attributes::new(&attributes), ..Body::value(&vec![7; len]) }.put(&mut records);
    shard.push_encoded(1, number, records);
    shard.answers().remove(0).unwrap();
}

#[test]
fn a_crash_never_leaves_a_record_without_its_attributes() {
    for origin in [Origin::Source, Origin::Copy] {
        let mut shard = Shard::new(1 << 20, false);
        append_stamped(&mut shard, 0, 5, 10);
        let first_end = shard.log.end().0 as usize;
        append_stamped(&mut shard, 1, 5, 10);
        let bytes = fs::read(shard.last_file()).unwrap();
        for len in first_end..bytes.len() {
            assert_eq!(shard.next_after(&bytes[..len], origin), 1, "{len} bytes");
        }
        assert_eq!(shard.next_after(&bytes, origin), 2);
    }
}

#[test]
fn a_seek_by_timestamp_lands_shortly_before_the_first_record_that_is_late_enough() {
    const RECORD_BYTES: usize = 20_000;
    let mut shard = Shard::new(1 << 20, false);
    let mut rng = fastrand::Rng::with_seed(1);
    let timestamps: Vec<u64> = (0..200).map(|number| 100 * number + rng.u64(..3000)).collect();
    for (number, timestamp) in (0..).zip(&timestamps) {
        append_stamped(&mut shard, number, *timestamp, RECORD_BYTES);
    }
    assert!(shard.log.files_on_disk() > 3);
    for wanted in timestamps.iter().flat_map(|timestamp| [*timestamp, timestamp + 1]) {
        let first = timestamps.iter().position(|timestamp| *timestamp >= wanted).unwrap_or(200) as u64;
        let found = shard.log.seek(Target::Timestamp(Time(wanted))).unwrap().run().sequence.0;
        assert!((first.saturating_sub(16)..=first).contains(&found), "{found} for record {first}");
    }
    let by_time = shard.log.seek(Target::Time(shard.now)).unwrap().run();
    assert_eq!(by_time.sequence, Sequence(0));
}
