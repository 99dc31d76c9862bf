//! The quick sizes of the models and the simulator.

use tailcast_checks::{
    model::{Cache, Fencing, Paper, Promotion, explore},
    sim::{self, Commits, Size, Tally},
};

#[test]
fn the_papers_duelling_writers_deliver_everything_and_need_the_file_if_one_stops() {
    assert!(explore(Paper::new(2, 2, 3)).unwrap() > explore(Paper::new(2, 2, 2)).unwrap());
    explore(Paper::new(2, 2, 2).with_quitter()).unwrap();
    let error = explore(Paper::new(2, 2, 2).with_quitter().without_file()).unwrap_err();
    assert!(error.to_string().contains("every fair run delivers everything"), "{error}");
}

#[test]
fn duelling_owners_keep_the_cache_correct() {
    explore(Cache { pieces: 2, faults: 1 }).unwrap();
}

#[test]
fn a_fenced_owner_acknowledges_nothing_that_is_lost() {
    explore(Fencing { owners: 2, commits: 2 }).unwrap();
}

#[test]
fn promotions_lose_no_record_that_had_two_copies() {
    explore(Promotion { records: 1, promotions: 2 }).unwrap();
}

#[test]
fn small_deployments_lose_nothing() {
    let mut total = Tally::default();
    // In 2628 a producer meets an owner that was fenced while paused. In 7119 a copy is paused in a handshake.
    // In the others a recovery meets a writer that was overtaken, a copy that is ahead, or a file without a frame.
    // In 283 a copy is promoted just after it has skipped a gap, and in 104 a history is set aside.
    // In 1783 a partition ends a recovery before it has heard from the copy that is ahead.
    // In 3119 and 3889 a copy stops just after it has skipped a gap. In 2504 retention overtakes a forced recovery,
    // and in 3819 a handover waits for records of a cluster that is then lost. In 5767 a power cut follows two
    // writes to one sector.
    let known = [2628, 7119, 1897, 3383, 3425, 3451, 283, 104, 1783, 3119, 3889, 2504, 3819, 5767];
    // In 1252 a fenced owner writes on after a handover. In 9697 one begins in a copy with a lost tail.
    (0..100)
        .chain([1252, 9697])
        .map(|seed| (seed, Commits::Mixed))
        .chain(known.map(|seed| (seed, Commits::Plain)))
        .for_each(|(seed, commits)| total.add(&sim::run(seed, Size::Small, commits, false).unwrap()));
    for what in ["direct writes", "direct writes that failed", "group syncs", "group syncs that failed"] {
        assert!(total.counts[what] > 10, "{total:?}");
    }
    for what in
        ["power cuts", "disks that fail syncs", "new trees", "bytes read by ranges", "bytes read from caches"]
    {
        assert!(total.counts[what] > 10, "{total:?}");
    }
    for what in ["handovers", "forced promotions", "restored clusters", "destroyed clusters"] {
        assert!(total.counts[what] > 3, "{total:?}");
    }
    assert!(total.counts["records with attributes"] > 1000, "{total:?}");
    assert!(total.counts["histories set aside"] > 0, "{total:?}");
}

#[test]
fn the_papers_shape_loses_nothing() {
    sim::run(0, Size::Paper, Commits::Mixed, false).unwrap();
}

#[test]
fn two_hundred_clusters_lose_nothing() {
    sim::run(0, Size::Wide, Commits::Mixed, false).unwrap();
}

#[test]
fn a_seed_replays_every_datagram() {
    let run = |seed| sim::run(seed, Size::Small, Commits::Mixed, false).unwrap();
    (0..5).for_each(|seed| assert_eq!(run(seed), run(seed)));
    assert_ne!(run(0).digest, run(1).digest);
}

#[test]
fn a_copy_that_lost_power_in_an_append_from_within_a_frame_fetches_that_frame_again() {
    sim::run(8731, Size::Small, Commits::Plain, false).unwrap();
}
