use super::*;
use crate::fixtures::{KEY, node};
use std::collections::BTreeMap;
use tailcast_api::{Definition, Owner, ShardHistory, StreamHistory};
use tailcast_proto::{Epoch, EpochId, Mark, Name, Offset, Sequence, Term};

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

/// From `a` to `b` and `c`.
fn stream() -> Definition {
    let json = serde_json::json!({
        "id": KEY.stream, "name": "s", "version": 5, "created_ms": 1, "edited_ms": 50, "source": "a", "shards": 1,
        "to": ["b", "c"], "tree": tailcast_api::Tree::default(), "roll_bytes": 1, "roll_age_ms": 1, "deleted": false,
    });
    serde_json::from_value(json).unwrap()
}

fn handover() -> PromotionKind {
    PromotionKind::Handover { witnesses: vec![1] }
}

fn mark(offset: u64) -> Mark {
    Mark { offset: Offset(offset), sequence: Sequence(offset) }
}

/// Each epoch is its id, its start and its generation.
fn held(stream: &Definition, epochs: &[(u64, u64, u32)], end: u64) -> StreamHistory {
    let epoch = |&(id, start, generation)| Epoch {
        id: EpochId(id),
        start: mark(start),
        term: Term { generation, tie_break: 0 },
    };
    let shard = ShardHistory {
        epochs: Some(epochs.iter().map(epoch).collect()),
        end: Offset(end),
        whole_end: Offset(end),
        durable_end: Offset(end),
        start: mark(0),
        latest: mark(end),
        acknowledged: Offset(0),
        known_term: stream.term(),
        fork: None,
        owner: Owner { node: 0, loop_index: 0 },
    };
    StreamHistory {
        id: stream.id,
        incarnation: stream.local.incarnation,
        is_recovering: false,
        nodes: vec![node(1, &[])],
        shards: vec![Some(shard)],
    }
}

fn step(stream: &Definition, own: StreamHistory, others: &[(&str, StreamHistory)]) -> Option<Definition> {
    let others: BTreeMap<_, _> =
        others.iter().map(|(cluster, history)| (name(cluster), history.clone())).collect();
    gather(stream, &own, &others, true, 0)
}

fn donor(stream: Option<Definition>) -> String {
    stream.unwrap().local.recovery.unwrap().donors[&0].cluster.to_string()
}

#[test]
fn two_promotions_end_with_one_source_in_whichever_order_they_are_heard() {
    let [b, c] = ["b", "c"].map(|cluster| promote(&stream(), &name(cluster), &PromotionKind::Forced, 100));
    assert_eq!(b.to, [name("a"), name("c")]);
    let heard = |known: &Definition, other: &Definition| {
        adopt(Some(known), other, &known.source, 0).unwrap_or(known.clone())
    };
    let (at_b, at_c) = (heard(&b, &c), heard(&c, &b));
    assert_eq!(at_b.source, at_c.source);
    assert_ne!(at_b.local.recovery.is_some(), at_c.local.recovery.is_some());
    let former = adopt(Some(&stream()), &b, &name("a"), 0).unwrap();
    assert!(!former.is_written_by(&name("a")) && former.local.incarnation > 0, "the former source is fenced");
}

#[test]
fn a_restored_catalog_uses_no_version_twice() {
    let a = name("a");
    let before_restore = Definition { version: 7, edited_ms: 70, ..stream() };
    assert_eq!(adopt(Some(&stream()), &before_restore, &a, 0), Some(before_restore.clone()));
    let since_restore = Definition { version: 6, edited_ms: 90, ..stream() };
    assert_eq!(
        adopt(Some(&since_restore), &before_restore, &a, 0),
        Some(Definition { version: 8, ..since_restore.clone() })
    );
    assert_eq!(adopt(Some(&before_restore), &since_restore, &name("b"), 0), Some(since_restore));
    let by_earlier_release = Definition { edited_ms: 0, ..stream() };
    assert_eq!(adopt(Some(&stream()), &by_earlier_release, &a, 0), None);
}

#[test]
fn a_source_that_has_lost_its_catalog_waits_for_a_copy() {
    let lost = adopt(None, &stream(), &name("a"), 0).unwrap();
    assert_eq!(step(&lost, held(&lost, &[], 0), &[]), None);
    assert_eq!(donor(step(&lost, held(&lost, &[], 0), &[("b", held(&lost, &[(1, 0, 0)], 9))])), "b");
}

#[test]
fn a_handover_ends_only_with_all_that_the_fenced_source_has() {
    let b = promote(&stream(), &name("b"), &handover(), 0);
    let own = |end| held(&b, &[(1, 0, 0)], end);
    assert_eq!(step(&b, own(5), &[("c", own(5))]), None);
    assert_eq!(step(&b, own(5), &[("a", held(&stream(), &[(1, 0, 0)], 5))]), None, "it may still append");
    assert_eq!(donor(step(&b, own(5), &[("a", own(9))])), "a");
    assert!(step(&b, own(9), &[("a", own(9))]).unwrap().is_written_by(&name("b")));
}

#[test]
fn a_forced_promotion_takes_the_latest_term_and_then_what_continues_its_own_history() {
    let b = promote(&Definition { generation: 1, ..stream() }, &name("b"), &PromotionKind::Forced, 0);
    let own = || held(&b, &[(1, 0, 0)], 50);
    let restored = ("a", held(&b, &[(1, 0, 0), (2, 30, 0)], 900));
    assert!(step(&b, own(), std::slice::from_ref(&restored)).unwrap().is_written_by(&name("b")));
    assert_eq!(donor(step(&b, own(), &[restored, ("c", held(&b, &[(1, 0, 0)], 60))])), "c");
    let later_term = ("c", held(&b, &[(1, 0, 0), (3, 40, 1)], 45));
    assert_eq!(step(&b, own(), &[later_term]).unwrap().local.cuts[&0].aside_from, Some(mark(40)));
}

#[test]
fn a_source_is_behind_only_a_copy_that_continues_its_history() {
    let s = stream();
    let own = held(&s, &[(1, 0, 0)], 50);
    assert_eq!(compare(&own, &held(&s, &[(1, 0, 0), (2, 70, 0)], 90)), Standing::Behind);
    assert_eq!(compare(&own, &held(&s, &[(1, 0, 0), (2, 30, 0)], 90)), Standing::Whole);
    assert_eq!(compare(&own, &StreamHistory { shards: vec![None], ..own.clone() }), Standing::Unknown);
}

#[test]
fn a_promotion_turns_the_path_to_the_new_source_around() {
    let mut chain = stream();
    chain.tree.parents =
        [("b", "a"), ("c", "b"), ("d", "a")].map(|(child, parent)| (name(child), name(parent))).into();
    assert_eq!(promote(&chain, &name("c"), &handover(), 0).tree.hops(), ["b>a", "c>b", "a>d"]);
}

#[test]
fn a_cluster_that_is_dropped_after_a_promotion_that_it_missed_sets_its_files_aside() {
    let without_a =
        Definition { to: vec![name("c")], ..promote(&stream(), &name("b"), &PromotionKind::Forced, 100) };
    let at_a = adopt(Some(&stream()), &without_a, &name("a"), 0).unwrap();
    assert_eq!(at_a.local.cuts[&0].aside_from, Some(mark(0)));
    let without_c = Definition { to: vec![name("b")], version: 6, ..stream() };
    assert!(adopt(Some(&stream()), &without_c, &name("c"), 0).unwrap().local.cuts.is_empty());
}

#[test]
fn a_handover_from_a_source_that_may_have_been_restored_asks_every_cluster() {
    let b = promote(&stream(), &name("b"), &PromotionKind::Handover { witnesses: vec![2] }, 0);
    let own = |end| held(&b, &[(1, 0, 0)], end);
    let recovery = step(&b, own(5), &[("a", own(3))]).unwrap().local.recovery.unwrap();
    assert_eq!((recovery.required, recovery.floors[&0]), (None, Offset(3)));
}
