"""Clients carry on when nodes die."""

from collections.abc import Callable
from typing import Any

import pytest
from harness.confluent import Confluent
from harness.java import Java, JavaWriter, Jvm
from harness.kcat import Kcat
from harness.lab import Lab
from harness.members import await_shares, await_values
from harness.native import Native
from harness.records import as_stored, numbered
from harness.waiting import until

SHARDS = 6


def await_progress(writer: JavaWriter) -> None:
    goal = writer.acknowledged() + 50
    until("more records are acknowledged", lambda: writer.acknowledged() >= goal)


@pytest.mark.parametrize("victim", ["coordinator", "leader"])
def test_a_node_is_killed_under_a_producer_and_a_group(
    own_lab: Callable[..., Lab], jvm: Jvm, closing: Callable[[Any], Any], victim: str
) -> None:
    lab = own_lab("--clusters", "a", "--nodes", "3")
    lab.create("orders", SHARDS)
    java, confluent = Java(jvm, lab.brokers()), Confluent(lab.brokers())
    members = [closing(java.join("shop", "orders")), closing(confluent.join("shop", "orders"))]
    await_shares(members, SHARDS)
    records = numbered(range(20_000), SHARDS)
    writer = java.start_writing("orders", records, per_second=150)
    await_progress(writer)

    found = confluent.describe("shop").coordinator
    address = f"{found.host}:{found.port}"
    if victim == "leader":
        address = next(leader for leader in confluent.leaders("orders") if leader != address)
    lab.script("kill", lab.node_at(address).name)
    until("the dead node leads no shard", lambda: address not in confluent.leaders("orders"))
    await_progress(writer)
    writer.stop()
    sent = records[: len(writer.finish())]

    assert writer.finish() == [number // SHARDS for number in range(len(sent))]
    assert set(await_values(members, sent)) == set(as_stored(sent))
    ends = [sum(record.shard == shard for record in sent) for shard in range(SHARDS)]
    until("all is committed", lambda: confluent.committed("shop", "orders", SHARDS) == ends)
    assert Kcat(lab.brokers()).read("orders", SHARDS) == Native(lab).read("orders", SHARDS) == as_stored(sent)


def test_a_sole_node_keeps_records_and_positions_through_a_kill(own_lab: Callable[..., Lab], jvm: Jvm) -> None:
    lab = own_lab("--clusters", "a")
    lab.create("orders", 2)
    confluent, records = Confluent(lab.brokers()), numbered(range(20_000), 2)
    writer = Java(jvm, lab.brokers()).start_writing("orders", records, per_second=150)
    await_progress(writer)
    confluent.commit("shop", "orders", [7, 8])
    lab.script("kill", "a1")
    lab.script("start", "a1")
    await_progress(writer)
    writer.stop()
    sent = records[: len(writer.finish())]
    assert confluent.read("orders", 2) == as_stored(sent)
    assert confluent.committed("shop", "orders", 2) == [7, 8]
