"""Records that one client writes read the same in every other."""

import logging
import re
from collections.abc import Callable
from dataclasses import replace

import pytest
from harness.confluent import Confluent
from harness.java import Java, Jvm
from harness.kcat import Kcat
from harness.lab import Lab
from harness.native import Native
from harness.records import BASE_TIME, COMPRESSIONS, Record, as_stored, varied
from harness.waiting import PATIENCE

Check = Callable[[str, int, list[Record]], None]


@pytest.fixture
def all_read(lab: Lab, jvm: Jvm) -> Check:
    def check(stream: str, shards: int, expected: list[Record]) -> None:
        brokers = lab.brokers()
        for reader in (Native(lab), Java(jvm, brokers), Confluent(brokers), Kcat(brokers)):
            assert reader.read(stream, shards) == expected, type(reader).__name__

    return check


@pytest.mark.parametrize("compression", COMPRESSIONS)
def test_java_writes(lab: Lab, jvm: Jvm, name: str, all_read: Check, compression: str) -> None:
    lab.create(name, 3)
    records = varied(1, 400, 3)
    offsets = Java(jvm, lab.brokers()).write(name, records, compression)
    acknowledged = [replace(record, offset=offset) for record, offset in zip(records, offsets, strict=True)]
    assert set(acknowledged) == set(as_stored(records))
    all_read(name, 3, as_stored(records))


@pytest.mark.parametrize("compression", COMPRESSIONS)
def test_confluent_writes(
    lab: Lab, name: str, all_read: Check, compression: str, caplog: pytest.LogCaptureFixture
) -> None:
    lab.create(name, 3)
    records = varied(2, 400, 3)
    with caplog.at_level(logging.DEBUG, "librdkafka"):
        Confluent(lab.brokers(), {"debug": "msg"}).write(name, records, compression)
    # librdkafka sends plain batches without a word if the broker's versions look too old.
    assert re.search(rf"Produce MessageSet .*, {compression.replace('none', 'uncompressed')}\)", caplog.text)
    all_read(name, 3, as_stored(records))


@pytest.mark.parametrize("compression", COMPRESSIONS)
def test_kcat_writes(lab: Lab, name: str, all_read: Check, compression: str) -> None:
    lab.create(name, 2)
    flags = ("-P", "-t", name, "-p", "1", "-Z", "-K:", "-H", "a=1", "-H", "a", "-z", compression, "-d", "msg")
    done = Kcat(lab.brokers()).attempt(*flags, stdin=b"k:" + b"v" * 1000 + b"\nk:\n:no key\n")
    assert done.returncode == 0, done.stderr
    assert f", {compression.replace('none', 'uncompressed')})" in done.stderr.decode()
    stored = Native(lab).read(name, 2)
    assert [(r.shard, r.key, r.value) for r in stored] == [
        (1, b"k", b"v" * 1000),
        (1, b"k", None),
        (1, None, b"no key"),
    ]
    assert {record.headers for record in stored} == {(("a", b"1"), ("a", None))}
    all_read(name, 2, stored)


@pytest.mark.parametrize("compression", ["none", "lz4", "zstd"])
def test_tailcast_writes(lab: Lab, name: str, all_read: Check, compression: str) -> None:
    lab.create(name, 3, "--compression", compression)
    records = varied(3, 400, 3)
    Native(lab).write(name, records)
    all_read(name, 3, as_stored(records))


def test_a_record_without_a_timestamp_has_the_source_s_time(lab: Lab, name: str, all_read: Check) -> None:
    lab.create(name, 1)
    lab.tailcast("produce", name, stdin=b"plain\n")
    (record,) = Native(lab).read(name, 1)
    assert record.value == b"plain"
    all_read(name, 1, [record])


def test_binary_headers_and_a_record_above_the_fetch_limit(lab: Lab, jvm: Jvm, name: str) -> None:
    lab.create(name, 1)
    records = [Record(0, b"k", bytes(range(256)) * 3000, (("id", bytes(range(256))),), BASE_TIME)] * 2
    Java(jvm, lab.brokers()).write(name, records)
    limited = {"max.partition.fetch.bytes": "1000"}
    for reader in (Native(lab), Java(jvm, lab.brokers(), limited), Confluent(lab.brokers(), limited)):
        assert reader.read(name, 1) == as_stored(records)


def test_offsets_by_time_follow_the_producer_s_timestamps(lab: Lab, jvm: Jvm, name: str) -> None:
    lab.create(name, 1)
    brokers = lab.brokers()
    records = [Record(0, None, b"v", timestamp=BASE_TIME + at) for at in (10, 30, 20, 30, 50, 40)]
    Java(jvm, brokers).write(name, records)
    times = [BASE_TIME + at for at in (0, 20, 31, 50, 51)]
    for client in (Java(jvm, brokers), Confluent(brokers), Kcat(brokers)):
        assert client.offsets_at(name, times) == [0, 1, 4, 4, None], type(client).__name__


def test_a_waiting_fetch_is_answered_when_a_record_comes(lab: Lab, name: str) -> None:
    lab.create(name, 1)
    patient = {"fetch.wait.max.ms": 4000 * PATIENCE, "socket.timeout.ms": 5000 * PATIENCE}
    consumer = Confluent(lab.brokers()).consumer(name, {key: int(ms) for key, ms in patient.items()})
    try:
        consumer.subscribe([name])
        for value in (b"one", b"two", b"three"):
            lab.tailcast("produce", name, stdin=value + b"\n")
            assert consumer.poll(PATIENCE).value() == value
    finally:
        consumer.close()
