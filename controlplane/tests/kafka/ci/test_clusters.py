"""Offsets are the same in every cluster, so clients and groups can move."""

from collections.abc import Callable
from typing import Any

import pytest
from harness.confluent import Confluent
from harness.java import Java, Jvm
from harness.kcat import Kcat
from harness.lab import Lab
from harness.members import await_values
from harness.native import Native
from harness.records import as_stored, in_log_order, numbered, varied
from harness.waiting import until


@pytest.fixture
def two(own_lab: Callable[..., Lab]) -> Lab:
    """The stream `orders` has two shards, and goes from cluster a to b."""
    lab = own_lab("--clusters", "a,b")
    lab.create("orders", 2, "--to", "b")
    lab.await_records("orders", 0, "b")
    return lab


def test_a_copy_passes_records_on_and_serves_the_same_offsets(two: Lab, jvm: Jvm) -> None:
    records = varied(4, 300, 2)
    Java(jvm, two.brokers("b")).write("orders", records[:100], "lz4")
    Confluent(two.brokers("b")).write("orders", records[100:200], "zstd")
    Confluent(two.brokers("a")).write("orders", records[200:])
    two.await_records("orders", len(records), "b")
    assert Native(two, "a").read("orders", 2) == as_stored(records)
    two.script("kill", "a1")
    for reader in (Java(jvm, two.brokers("b")), Kcat(two.brokers("b"))):
        assert reader.read("orders", 2) == as_stored(records)


def test_a_group_moves_to_another_cluster(two: Lab, jvm: Jvm, closing: Callable[[Any], Any]) -> None:
    records = numbered(range(100), 2)
    Native(two).write("orders", records[:60])
    old = closing(Java(jvm, two.brokers("a")).join("shop", "orders"))
    before = await_values([old], records[:60])
    old.close()
    Native(two).write("orders", records[60:])
    assert Confluent(two.brokers("b")).committed("shop", "orders", 2) == [None, None]
    two.tailcast("group", "move", "shop", "--from", "a", cluster="b")
    new = closing(Confluent(two.brokers("b")).join("shop", "orders"))
    assert in_log_order(before + await_values([new], records[60:])) == as_stored(records)


def test_a_group_moves_away_from_a_dead_cluster(two: Lab, jvm: Jvm, closing: Callable[[Any], Any]) -> None:
    records = numbered(range(100), 2)
    Native(two).write("orders", records)
    Confluent(two.brokers("a")).commit("shop", "orders", [20, 20])
    two.await_records("orders", len(records), "b")
    until("b has the commit", lambda: any(two.directory.glob("b1/data/group-copies/a/*/*.json")))
    two.script("kill", "a1")
    two.tailcast("group", "move", "shop", "--from", "a", cluster="b")
    member = closing(Java(jvm, two.brokers("b")).join("shop", "orders"))
    unread = [record for record in as_stored(records) if (record.offset or 0) >= 20]
    assert in_log_order(await_values([member], unread)) == unread


def test_a_producer_and_a_group_carry_on_through_a_handover(two: Lab, jvm: Jvm, closing: Callable[[Any], Any]) -> None:
    records = numbered(range(20_000), 2)
    members = [closing(Java(jvm, two.brokers("a")).join("one", "orders"))]
    members.append(closing(Confluent(two.brokers("b")).join("other", "orders")))
    writer = Java(jvm, two.brokers("a")).start_writing("orders", records, per_second=150)
    until("both groups read", lambda: all(member.records() for member in members))
    two.tailcast("stream", "promote", "orders", cluster="b")
    goal = writer.acknowledged() + 50
    until("the new source acknowledges", lambda: writer.acknowledged() >= goal)
    writer.stop()
    sent = records[: len(writer.finish())]
    assert Native(two, "b").read("orders", 2) == as_stored(sent)
    for member in members:
        assert in_log_order(await_values([member], sent)) == as_stored(sent)
