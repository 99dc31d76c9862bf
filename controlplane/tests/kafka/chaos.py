"""Idempotent producers and groups, while nodes are killed, paused and restarted and the stream is handed over.

Usage: python chaos.py DIRECTORY SECONDS [SEED]
"""

import collections
import contextlib
import os
import random
import signal
import sys
import time
from dataclasses import replace
from pathlib import Path

from harness.confluent import Confluent, ConfluentWriter
from harness.java import Java, JavaWriter, Jvm
from harness.lab import Lab
from harness.members import Member, await_values
from harness.native import Native
from harness.records import Record, numbered
from harness.waiting import until

STREAM, SHARDS, PER_SECOND = "orders", 6, 100
CLUSTERS = ("a", "b")
# A pause outlasts these, so that producers send again what a node already has.
JAVA_SETTINGS = {"request.timeout.ms": "2000", "delivery.timeout.ms": "300000"}
CONFLUENT_SETTINGS = {"socket.timeout.ms": 2000}

Writer = JavaWriter | ConfluentWriter


class Faults:
    def __init__(self, lab: Lab, seed: int) -> None:
        self._lab, self._draw = lab, random.Random(seed)
        self._source, self._copy = CLUSTERS
        self._coming: list[str] = []
        self.counts: collections.Counter[str] = collections.Counter()

    def strike(self) -> None:
        """Every kind comes once before any comes again."""
        self._coming = self._coming or self._draw.sample(["kill", "kill all", "pause", "restart", "handover"], 5)
        kind, seconds = self._coming.pop(), self._draw.uniform(0, 7)
        node = self._draw.choice(self._lab.nodes(self._draw.choice([self._source, self._source, self._copy])))
        print(f"{time.strftime('%T')} {kind}, {node.name}, {seconds:.1f} s; {self._source} is the source", flush=True)
        self.counts[kind] += 1
        if kind == "pause":
            os.kill(node.pid, signal.SIGSTOP)
            time.sleep(seconds)
            os.kill(node.pid, signal.SIGCONT)
        elif kind == "restart":
            self._lab.script("restart", node.name)
        elif kind == "handover":
            until("the copy is promoted", self._promote)
            self._source, self._copy = self._copy, self._source
        else:
            victims = self._lab.nodes(node.cluster) if kind == "kill all" else [node]
            for victim in victims:
                self._lab.script("kill", victim.name)
            time.sleep(seconds)
            for victim in victims:
                self._lab.script("start", victim.name)

    def _promote(self) -> bool:
        try:
            self._lab.tailcast("stream", "promote", STREAM, cluster=self._copy)
        except RuntimeError as refusal:
            print(refusal, flush=True)
            return False
        return True


def await_progress(writers: list[Writer]) -> None:
    goals = {writer: writer.acknowledged() + PER_SECOND for writer in writers}
    until("every producer goes on", lambda: all(writer.acknowledged() >= goal for writer, goal in goals.items()))


def check_log(log: list[Record], sent: list[list[Record]]) -> None:
    """`sent` has each producer's records in order, with the offsets that were acknowledged."""
    in_log = collections.Counter(record.value for record in log)
    repeated = [value for value, count in in_log.items() if count > 1]
    assert not repeated, f"{len(repeated)} records are repeated, such as {repeated[:5]}"
    lost = [record for records in sent for record in records if record.value not in in_log]
    assert not lost, f"{len(lost)} acknowledged records are lost, such as {lost[:5]}"
    wrong = set(log) ^ {record for records in sent for record in records}
    assert not wrong, f"{len(wrong)} records are not as acknowledged, such as {list(wrong)[:5]}"
    for records in sent:
        for shard in range(SHARDS):
            offsets = [record.offset or 0 for record in records if record.shard == shard]
            assert offsets == sorted(offsets), f"a producer's records are reordered in shard {shard}"


def run(lab: Lab, jvm: Jvm, stack: contextlib.ExitStack, seconds: int, seed: int) -> None:
    lab.create(STREAM, SHARDS, "--to", "b")
    lab.await_records(STREAM, 0, "b")
    groups: dict[str, list[Member]] = {}
    writers: list[Writer] = []
    planned: list[list[Record]] = []
    most = (seconds + 200) * PER_SECOND
    for cluster, assignor in zip(CLUSTERS, ("range", "cooperative-sticky"), strict=True):
        brokers = lab.brokers(cluster)
        groups[cluster] = [client.join("shop", STREAM, assignor) for client in (Java(jvm, brokers), Confluent(brokers))]
        for member in groups[cluster]:
            stack.callback(member.close)
        for client in (Java(jvm, brokers, JAVA_SETTINGS), Confluent(brokers, CONFLUENT_SETTINGS)):
            planned.append(numbered(range(len(planned) * most, (len(planned) + 1) * most), SHARDS))
            writers.append(client.start_writing(STREAM, planned[-1], "lz4", PER_SECOND))
            stack.callback(writers[-1].stop)

    faults, end = Faults(lab, seed), time.monotonic() + seconds
    await_progress(writers)
    while time.monotonic() < end:
        faults.strike()
        await_progress(writers)
    for writer in writers:
        writer.stop()
    sent = [
        [replace(record, offset=offset) for record, offset in zip(records, writer.finish(), strict=False)]
        for records, writer in zip(planned, writers, strict=True)
    ]

    count = sum(map(len, sent))
    for cluster in CLUSTERS:
        lab.await_records(STREAM, count, cluster)
        log = Native(lab, cluster).read(STREAM, SHARDS)
        check_log(log, sent)
        assert Java(jvm, lab.brokers(cluster)).read(STREAM, SHARDS) == log, "Kafka's client reads another log"
        seen = await_values(groups[cluster], log)
        assert set(seen) == set(log), "the group has read records that the log does not have"
        print(f"The group in {cluster} missed no record, and was given {len(seen) - len(log)} a second time")
    print(f"{count} acknowledged records are in both logs, once and in order, after {dict(faults.counts)}")


def main() -> None:
    seed = int(sys.argv[3]) if len(sys.argv) > 3 else random.getrandbits(32)
    print(f"The seed is {seed}", flush=True)
    options = ("--clusters", ",".join(CLUSTERS), "--nodes", "3")
    with Lab(Path(sys.argv[1]), *options) as lab, Jvm() as jvm, contextlib.ExitStack() as stack:
        run(lab, jvm, stack, int(sys.argv[2]), seed)


if __name__ == "__main__":
    main()
