"""Usage: python -m listener LAB OUT ROUNDS. The broker keeps its files in the directory of the lab too."""

import contextlib
import functools
import itertools
import re
import sys
from pathlib import Path

from harness.broker import Broker
from harness.confluent import Confluent
from harness.lab import Lab

from .figure import Figure
from .tools import Tools, jvm_options

# As for the other benchmarks' broker, in perf/src/peers/kafka, but with a thread for each sync that can run.
BROKER = {
    "num.network.threads": "2",
    "num.io.threads": "8",
    "socket.send.buffer.bytes": "-1",
    "socket.receive.buffer.bytes": "-1",
    "socket.listen.backlog.size": "1024",
}
SYNCED = {"flush.messages": "1"}
# With its header, such a batch is just within the broker's default limit.
LARGE_BATCHES = {"batch.size": "1000000", "linger.ms": "10", "send.buffer.bytes": "-1"}
# Producers, partitions, the records of all, and the client's settings.
PRODUCING = {
    "One producer to one partition": (1, 1, 500_000, LARGE_BATCHES),
    "16 producers to one partition": (16, 1, 500_000, LARGE_BATCHES),
    "16 producers to 8 partitions": (16, 8, 500_000, LARGE_BATCHES),
    "One producer with the client's defaults": (1, 1, 50_000, {}),
}
# Consumers, the records that each reads, and the size of a fetch.
FETCHING = {"One consumer": (1, 1_000_000, 4 << 20), "50 consumers": (50, 100_000, 1 << 20)}
RATE = "k records/s"


class Contender:
    def __init__(self, tools: Tools, address: str, pid: int, synced: dict[str, str]) -> None:
        self._tools, self._address, self._pid, self._synced = tools, address, pid, synced
        self._admin, self._numbers = Confluent(address).admin(), itertools.count()

    def create(self, partitions: int, settings: dict[str, str]) -> str:
        topic = f"load-{next(self._numbers)}"
        Confluent(self._address).create(topic, partitions, settings)
        return topic

    def delete(self, topic: str) -> None:
        self._admin.delete_topics([topic])[topic].result()

    def produce(self, producers: int, partitions: int, records: int, settings: dict[str, str]) -> float:
        topic = self.create(partitions, self._synced)
        rate = self._tools.produce(self._address, topic, producers, records // producers, settings)
        self.delete(topic)
        return rate / 1000

    def fill(self, records: int) -> str:
        """It is synced, so that no write-back falls into a turn."""
        topic = self.create(1, self._synced)
        self._tools.produce(self._address, topic, 1, records, LARGE_BATCHES)
        return topic

    def consume(self, topic: str, consumers: int, each: int, fetch_bytes: int) -> float:
        return self._tools.consume(self._address, topic, consumers, each, fetch_bytes) / 1000

    def peak_mib(self) -> float:
        return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{self._pid}/status").read_text())[0]) / 1024


def compare(contenders: tuple[Contender, Contender], out: Path, rounds: int) -> None:
    def run(figure: Figure, turns: list[functools.partial[float]]) -> None:
        for warm_up in turns:
            warm_up()
        figure.measure(rounds, *turns)
        figure.publish(out)

    for title, work in PRODUCING.items():
        method = f"kafka-producer-perf-test sends {work[2]:,} records, and both sync before they acknowledge"
        figure = Figure(f"Kafka clients: {title}", RATE, method, "Kafka, synced", {"at_least": 1.5})
        run(figure, [functools.partial(one.produce, *work) for one in contenders])
    for title, (consumers, each, fetch_bytes) in FETCHING.items():
        method = f"Each kafka-consumer-perf-test reads {each:,} stored records of one partition"
        figure = Figure(f"Kafka clients: {title}", RATE, method, "Kafka", {"at_least": 1.0})
        topics = {one: one.fill(each) for one in contenders}
        run(figure, [functools.partial(one.consume, topics[one], consumers, each, fetch_bytes) for one in topics])
        for one, topic in topics.items():
            one.delete(topic)
    method = "The most resident memory of each server through all of that, without the page cache"
    ours, theirs = ([one.peak_mib()] for one in contenders)
    Figure("Kafka clients: memory", "MiB", method, "Kafka", {"at_most": 0.25}, ours, theirs).publish(out)


def main() -> None:
    scratch, out, rounds = Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3])
    with (
        # Kafka has no limit on reading its files either.
        Lab(scratch, "--clusters", "a", "--set", "disk.read_rate=100GiB") as lab,
        # That is the heap of Kafka's own start script. It is not touched beforehand, which would count as memory.
        Broker(scratch / "kafka", BROKER, jvm_options(1024)) as broker,
        contextlib.closing(Tools(scratch)) as tools,
    ):
        ours = Contender(tools, lab.brokers(), lab.nodes()[0].pid, {})
        compare((ours, Contender(tools, broker.address, broker.process.pid, SYNCED)), out, rounds)


main()
