"""Members of different clients share one group."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import pytest
from harness.confluent import Confluent
from harness.java import Java, Jvm
from harness.kcat import Kcat
from harness.lab import Lab
from harness.members import Reader, await_shares, await_values
from harness.native import Native
from harness.records import as_stored, numbered
from harness.waiting import until

SHARDS = 6
Closing = Callable[[Any], Any]


class Feed:
    """Writes the stream bit by bit, and waits until the group has read and committed each bit."""

    def __init__(self, lab: Lab, name: str) -> None:
        lab.create(name, SHARDS)
        self._lab, self._name, self._count = lab, name, 0

    def through(self, *readers: Reader) -> list[set[int]]:
        """Returns the shards from which each has read this bit. No record of it may come twice."""
        records = numbered(range(self._count, self._count + 5 * SHARDS), SHARDS)
        self._count += len(records)
        before = [len(reader.records()) for reader in readers]
        Native(self._lab).write(self._name, records)
        await_values(readers, records)
        client, ends = Confluent(self._lab.brokers()), [self._count // SHARDS] * SHARDS
        until("all is committed", lambda: client.committed(self._name, self._name, SHARDS) == ends)
        fresh = [reader.records()[skipped:] for reader, skipped in zip(readers, before, strict=True)]
        assert sorted(r.value or b"" for r in itertools.chain(*fresh)) == sorted(r.value or b"" for r in records)
        return [{record.shard for record in one} for one in fresh]

    def await_members(self, count: int) -> None:
        def is_settled() -> bool:
            group = Confluent(self._lab.brokers()).describe(self._name)
            return group.state.name == "STABLE" and len(group.members) == count

        until(f"the group is stable with {count} members", is_settled)


def sizes(shares: Sequence[set[int]]) -> list[int]:
    return [len(share) for share in shares]


def test_eager_members_come_and_go(lab: Lab, jvm: Jvm, name: str, closing: Closing) -> None:
    feed, brokers = Feed(lab, name), lab.brokers()
    java = closing(Java(jvm, brokers).join(name, name))
    assert sizes(feed.through(java)) == [6]
    confluent, kcat = closing(Confluent(brokers).join(name, name)), closing(Kcat(brokers).join(name, name))
    feed.await_members(3)
    assert sizes(feed.through(java, confluent, kcat)) == [2, 2, 2]
    assert set(java.revoked()) == set(range(SHARDS))
    java.close()
    feed.await_members(2)
    assert sizes(feed.through(confluent, kcat)) == [3, 3]


def test_cooperative_members_give_up_only_what_moves(lab: Lab, jvm: Jvm, name: str, closing: Closing) -> None:
    feed = Feed(lab, name)
    java = closing(Java(jvm, lab.brokers()).join(name, name, "cooperative-sticky"))
    feed.through(java)
    confluent = closing(Confluent(lab.brokers()).join(name, name, "cooperative-sticky"))
    await_shares([java, confluent], SHARDS)
    assert sorted(java.revoked()) == sorted(confluent.shards())
    assert sizes(feed.through(java, confluent)) == [3, 3]
    java.close()
    await_shares([confluent], SHARDS)
    assert sizes(feed.through(confluent)) == [6]
    assert confluent.revoked() == []


@pytest.mark.parametrize("restarted", ["java", "confluent"])
def test_a_static_member_restarts_without_a_rebalance(
    lab: Lab, jvm: Jvm, name: str, closing: Closing, restarted: str
) -> None:
    feed = Feed(lab, name)
    clients: dict[str, Any] = {"java": Java(jvm, lab.brokers()), "confluent": Confluent(lab.brokers())}
    client = clients.pop(restarted)
    staying = closing(clients.popitem()[1].join(name, name, instance="stays"))
    await_shares([staying], SHARDS)
    first = closing(client.join(name, name, instance="restarts"))
    await_shares([staying, first], SHARDS)
    shares, revoked = feed.through(staying, first), staying.revoked()
    first.close()
    second = closing(client.join(name, name, instance="restarts"))
    assert feed.through(staying, second) == shares
    assert staying.revoked() == revoked


def test_the_shards_of_a_killed_member_go_to_the_others(lab: Lab, jvm: Jvm, name: str, closing: Closing) -> None:
    feed = Feed(lab, name)
    kcat = closing(Kcat(lab.brokers()).join(name, name, session_ms=6000))
    java = closing(Java(jvm, lab.brokers()).join(name, name))
    feed.await_members(2)
    feed.through(java, kcat)
    kcat.kill()
    assert sizes(feed.through(java)) == [6]


@pytest.mark.parametrize("leader", ["native", "java"])
def test_a_native_member_shares_with_kafka_members(
    lab: Lab, jvm: Jvm, name: str, closing: Closing, leader: str
) -> None:
    feed = Feed(lab, name)
    clients: dict[str, Any] = {"native": Native(lab), "java": Java(jvm, lab.brokers())}
    first = closing(clients.pop(leader).join(name, name))
    feed.through(first)
    others = [closing(client.join(name, name)) for client in (*clients.values(), Confluent(lab.brokers()))]
    feed.await_members(3)
    assert sizes(feed.through(first, *others)) == [2, 2, 2]
    first.close()
    feed.await_members(2)
    assert sizes(feed.through(*others)) == [3, 3]


def test_the_command_line_resets_and_deletes_a_kafka_group(lab: Lab, name: str, closing: Closing) -> None:
    lab.create(name, 1)
    client, records = Confluent(lab.brokers()), numbered(range(10), 1)
    client.write(name, records)
    client.commit(name, name, [9])
    assert name in lab.tailcast("group", "list").decode()
    lab.tailcast("group", "reset", name, "--stream", name, "--to", "4")
    member = closing(client.join(name, name))
    assert await_values([member], records[4:]) == as_stored(records)[4:]
    with pytest.raises(RuntimeError, match="member"):
        lab.tailcast("group", "delete", name)
    member.close()
    lab.tailcast("group", "delete", name)
    assert client.committed(name, name, 1) == [None]
