"""One run of a scenario against one broker: what it may use, and what it has seen."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from harness import batches
from harness.connection import Connection
from harness.java import Jvm
from harness.records import Record
from harness.schema import NO_ID, Fields
from harness.waiting import until

# Each broker chooses these for itself. Only which of them are equal is compared.
CHOSEN = {
    "member": ("MemberId", "Leader"),
    "broker": ("NodeId", "BrokerId", "ControllerId", "LeaderId", "ReplicaNodes", "IsrNodes"),
    "topic": ("TopicId",),
    "producer": ("ProducerId",),
    "cluster": ("ClusterId",),
}
KINDS = {field: kind for kind, fields in CHOSEN.items() for field in fields}
# These are words for people.
PROSE = ("ErrorMessage", "BatchIndexErrorMessage", "Documentation")
# Kafka gives these in the order of its hash tables.
UNORDERED = ("Topics", "Partitions", "Responses", "PartitionResponses", "Results", "Configs", "Groups")
SORT_BY = ("Name", "Topic", "ResourceName", "GroupId", "PartitionIndex", "Index", "Partition")


@dataclass(frozen=True)
class Scenario:
    """It runs for each version of the request `api` that both brokers have, or else for each of `cases`."""

    play: Callable[["Scene", Any], None]
    api: str | None = None
    cases: Sequence[Any] = ()


def for_versions_of(api: str) -> Callable[[Callable[["Scene", int], None]], Scenario]:
    return lambda play: Scenario(play, api=api)


def for_each(*cases: Any) -> Callable[[Callable[["Scene", Any], None]], Scenario]:
    return lambda play: Scenario(play, cases=cases)


@dataclass(frozen=True)
class Topic:
    name: str
    id: bytes

    def fields(self, **more: Any) -> Fields:
        """Each version of each request takes the one that it knows."""
        return {"Name": self.name, "Topic": self.name, "TopicId": self.id, **more}


MISSING = Topic("missing", b"\7" * 16)


class Scene(contextlib.ExitStack):
    def __init__(self, name: str, address: str, jvm: Jvm, newest: Callable[[str], int]) -> None:
        super().__init__()
        self.name, self.address, self.jvm, self.newest = name, address, jvm, newest
        self.seen: dict[str, Any] = {}
        self._aliases: dict[str, dict[Any, str]] = {kind: {} for kind in CHOSEN}
        self._numbers = itertools.count()
        self.connection = self.connect()

    def connect(self) -> Connection:
        return self.enter_context(Connection(self.address))

    def call(self, api: str, version: int | None = None, **values: Any) -> Fields:
        return self.connection.call(api, self.newest(api) if version is None else version, **values)

    def fresh_name(self) -> str:
        return f"{self.name}-{next(self._numbers)}"

    def see(self, label: str, value: Any) -> None:
        assert label not in self.seen, label
        self.seen[label] = self._comparable("", value)

    def see_call(self, label: str, api: str, version: int | None = None, **values: Any) -> Fields:
        """To close the connection is an answer too."""
        try:
            answer = self.call(api, version, **values)
        except ConnectionError:
            answer, self.connection = {"is closed": True}, self.connect()
        self.see(label, answer)
        return answer

    def _comparable(self, field: str, value: Any) -> Any:
        if isinstance(value, Record):
            return vars(value)
        if isinstance(value, dict):
            return {name: self._comparable(name, inner) for name, inner in value.items() if name not in PROSE}
        if isinstance(value, list | tuple):
            if field in UNORDERED and all(isinstance(inner, dict) for inner in value):
                value = sorted(value, key=lambda inner: [str(inner.get(name)) for name in SORT_BY])
            return [self._comparable(field, inner) for inner in value]
        if field in KINDS and value not in (None, "", -1, NO_ID):
            known = self._aliases[KINDS[field]]
            return known.setdefault(value, f"{KINDS[field]} {len(known)}")
        return "own" if field in ("Host", "Port") and str(value) in self.address.split(":") else value

    def topic(self, shards: int = 1, configs: dict[str, str] | None = None) -> Topic:
        name = self.fresh_name()
        settings = [{"Name": key, "Value": value} for key, value in (configs or {}).items()]
        wanted = {"Name": name, "NumPartitions": shards, "ReplicationFactor": 1, "Configs": settings}
        made = self.call("CreateTopics", Topics=[wanted])["Topics"][0]
        assert made["ErrorCode"] == 0, made
        return self.await_topic(name, shards)

    def await_topic(self, name: str, shards: int) -> Topic:
        def is_served() -> bool:
            places = [{"PartitionIndex": shard, "Timestamp": -1} for shard in range(shards)]
            answer = self.call("ListOffsets", ReplicaId=-1, Topics=[{"Name": name, "Partitions": places}])
            return all(place["ErrorCode"] == 0 for place in answer["Topics"][0]["Partitions"])

        until(f"topic {name} is served", is_served)
        return Topic(name, self.call("Metadata", Topics=[{"Name": name}])["Topics"][0].get("TopicId", NO_ID))

    def fill(self, topic: Topic, records: Iterable[Record]) -> None:
        """Each record is a batch of its own, so that both brokers can cut a fetch at the same places."""
        records = list(records)
        for record in records:
            request = producing(topic, batches.encode([record]), record.shard)
            self.connection.send("Produce", self.newest("Produce"), **request)
        for _ in records:
            answer = self.connection.receive()["Responses"][0]["PartitionResponses"][0]
            assert answer["ErrorCode"] == 0, answer

    def log(self, topic: Topic, shard: int = 0) -> list[Record]:
        """All records of a shard that has no compressed batch."""
        records: list[Record] = []
        while True:
            answer = self.call("Fetch", **fetching(topic, {shard: len(records)}))
            (place,) = answer["Responses"][0]["Partitions"]
            assert place["ErrorCode"] == 0, place
            more = batches.decode(place["Records"], shard)
            records += more
            if len(records) >= place["HighWatermark"] or not more:
                return records


def producing(topic: Topic, batch: bytes, shard: int = 0, **more: Any) -> Fields:
    data = [topic.fields(PartitionData=[{"Index": shard, "Records": batch}])]
    return {"Acks": -1, "TimeoutMs": 30000, "TopicData": data, **more}


def fetching(topic: Topic, offsets: dict[int, int], limit: int = 1 << 20, epoch: int = -1, **more: Any) -> Fields:
    places = [
        {"Partition": shard, "FetchOffset": offset, "PartitionMaxBytes": limit, "CurrentLeaderEpoch": epoch}
        for shard, offset in offsets.items()
    ]
    return {"MaxWaitMs": 0, "MinBytes": 1, "Topics": [topic.fields(Partitions=places)], **more}
