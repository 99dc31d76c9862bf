use super::*;
use crate::{common::ChannelOwner, testing::KEY};
use tailcast_proto::{
    Name, Offset, ProducerId, Sequence, ShardId, ShardKey, StreamId, Time, message::Message,
};
use tailcast_quic::ChannelId;
use tailcast_trust::{Holder, Purpose, Right, Secret};

const NOW: Time = Time(1);
const HOUR: u64 = 3_600_000_000_000;

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn authorizer() -> Authorizer {
    let mut authorizer = Authorizer::new(name("east"), Secret::new(b"secret"), std::sync::Arc::new(drop));
    authorizer.attach(KEY.stream, name("orders"), NOW);
    authorizer.set_clusters(KEY.stream, std::sync::Arc::new([name("east"), name("west")].into()));
    authorizer
}

fn holder(cluster: Option<&str>, right: Option<(Right, &str)>) -> Holder {
    let rights = right.map(|(right, pattern)| (right, pattern.parse().unwrap())).into_iter().collect();
    Holder { expires: Time(HOUR), ..Holder::new(name("someone"), cluster.map(name), rights) }
}

#[test]
fn each_request_is_allowed_to_exactly_those_who_hold_its_right() {
    let holders = [
        ("consumer", holder(None, Some((Right::Consume, "orders")))),
        ("producer", holder(None, Some((Right::Produce, "ord*")))),
        ("admin", holder(None, Some((Right::Admin, "orders")))),
        ("stranger", holder(None, Some((Right::Admin, "other")))),
        ("peer", holder(Some("east"), None)),
        ("child", holder(Some("west"), None)),
        ("outsider", holder(Some("north"), None)),
    ];
    let read = |is_copy| Message::Read { key: KEY, from: Offset(0), to: Offset(1), is_copy };
    let cases = [
        (Message::Produce { key: KEY, producer: ProducerId(1) }, "producer admin peer"),
        (read(false), "consumer admin peer child"),
        (Message::Stat(KEY), "consumer admin peer child"),
        (Message::Trim { key: KEY, before: Sequence(1) }, "admin"),
        (read(true), "peer child"),
        (Message::Replicate(KEY), "peer"),
        (Message::Goodbye, "peer"),
    ];
    for (message, expected) in cases {
        let request = Request::parse(message);
        let is_allowed = |holder: Option<&Holder>| {
            let actor = tailcast_trust::Actor { holder: holder.cloned().map(Into::into), address: None };
            authorizer().authorize(request.as_ref(), &actor, NOW) == super::Verdict::Allowed
        };
        let allowed = holders.iter().filter(|(_, holder)| is_allowed(Some(holder))).map(|(who, _)| *who);
        assert_eq!(allowed.collect::<Vec<_>>().join(" "), expected, "{request:?}");
        assert!(!is_allowed(None));
    }
}

#[test]
fn tickets_are_renewed_once_an_hour_for_the_streams_that_are_attached() {
    let mut authorizer = authorizer();
    let first = authorizer.attach(KEY.stream, name("orders"), NOW).prove(Purpose::Agent);
    assert!(authorizer.renew_tickets(Time(HOUR - 1)).is_empty());
    assert!(authorizer.renew_tickets(Time(HOUR))[0].1.accept(Purpose::Agent, first));
    assert!(!authorizer.renew_tickets(Time(2 * HOUR))[0].1.accept(Purpose::Agent, first));
    authorizer.detach(KEY.stream);
    assert!(authorizer.renew_tickets(Time(3 * HOUR)).is_empty());
}

#[test]
fn a_replicas_channel_outlives_the_ownership_of_its_shard_but_not_its_stream() {
    let owners = [
        ChannelOwner::Producer(KEY),
        ChannelOwner::Reader(KEY),
        ChannelOwner::Shard(KEY),
        ChannelOwner::Replica(KEY),
        ChannelOwner::Reader(ShardKey { shard: ShardId(1), ..KEY }),
        ChannelOwner::Reader(ShardKey { stream: StreamId(2), ..KEY }),
        ChannelOwner::Nobody,
        ChannelOwner::Refill,
    ];
    let mut sessions = Sessions::default();
    (0..).zip(owners).for_each(|(number, owner)| sessions.assign(ChannelId::new(number), owner));
    let left = |sessions: &Sessions| -> Vec<u64> {
        (0..8).filter(|number| sessions.owner(ChannelId::new(*number)).is_some()).collect()
    };
    assert_eq!(sessions.remove_shard(KEY).len(), 3);
    assert_eq!(left(&sessions), [3, 4, 5, 6, 7]);
    assert_eq!(sessions.remove_stream(KEY.stream).len(), 2);
    assert_eq!(left(&sessions), [5, 6, 7]);
}
