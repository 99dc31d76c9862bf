"""Raw requests that write records."""

import struct
import zlib

from harness import batches
from harness.confluent import Confluent
from harness.records import BASE_TIME, Record, numbered, varied
from harness.waiting import until

from .scene import MISSING, Scene, for_each, for_versions_of, producing

THREE = numbered(range(3), 1)


@for_versions_of("Produce")
def produce(scene: Scene, version: int) -> None:
    topic, batch = scene.topic(3), batches.encode(THREE)
    scene.see_call("first", "Produce", version, **producing(topic, batch))
    scene.see_call("acks of 1", "Produce", version, **producing(topic, batch, Acks=1))
    scene.see_call("acks of 2", "Produce", version, **producing(topic, batch, Acks=2))
    scene.see_call("unknown topic", "Produce", version, **producing(MISSING, batch))
    for shard in (3, -1):
        scene.see_call(f"unknown partition {shard}", "Produce", version, **producing(topic, batch, shard))
    several = [topic.fields(PartitionData=[{"Index": shard, "Records": batch} for shard in (2, 7, 0)])]
    scene.see_call("several partitions", "Produce", version, **producing(topic, batch, TopicData=several))
    scene.connection.send("Produce", version, **producing(topic, batch, 1, Acks=0))
    until("a record without acknowledgement is stored", lambda: scene.log(topic, 1))
    scene.see("logs", [scene.log(topic, shard) for shard in range(3)])


@for_versions_of("Produce")
def produce_compressed(scene: Scene, version: int) -> None:
    topic = scene.topic()
    for seed, codec in enumerate(batches.CODECS):
        batch = batches.encode(varied(seed, 20, 1), codec)
        scene.see_call(codec, "Produce", version, **producing(topic, batch))
    scene.see("log", Confluent(scene.address).read(topic.name, 1))


@for_versions_of("Produce")
def produce_in_a_pipeline(scene: Scene, version: int) -> None:
    topic = scene.topic(2)
    for record in numbered(range(50), 2):
        scene.connection.send("Produce", version, **producing(topic, batches.encode([record]), record.shard))
        scene.connection.send("Heartbeat", 0, GroupId="none", MemberId="none")
    scene.see("answers", [scene.connection.receive() for _ in range(100)][::2])
    scene.see("logs", [scene.log(topic, shard) for shard in range(2)])


def _old_message() -> bytes:
    checked = struct.pack(">bbqii", 1, 0, BASE_TIME, -1, 1) + b"x"
    return struct.pack(">qiI", 0, 4 + len(checked), zlib.crc32(checked)) + checked


def _one(key: bytes | None = None, value: bytes = b"v", timestamp: int | None = BASE_TIME) -> list[Record]:
    return [Record(0, key, value, timestamp=timestamp)]


ODD_BATCHES = {
    "wrong checksum": batches.encode(THREE)[:-1] + b"\1",
    "cut short": batches.encode(THREE)[:-5],
    "no bytes": b"",
    "no records": batches.encode([]),
    "two batches": batches.encode(THREE) * 2,
    "count too high": batches.encode(THREE, count=4),
    "count too low": batches.encode(THREE, count=2),
    "offsets with gaps": batches.encode(THREE, step=2),
    "not gzip": batches.encode(THREE, flags=1),
    "format of Kafka 0.10": _old_message(),
    "control batch": batches.encode(THREE, flags=batches.CONTROL),
    "transactional batch": batches.encode(THREE, producer=(5, 0, 0), flags=batches.TRANSACTIONAL),
    "producer without sequence": batches.encode(THREE, producer=(5, 0, -1)),
    "value of 1,000,000 bytes": batches.encode(_one(value=bytes(1_000_000))),
    "value of 2 MiB": batches.encode(_one(value=bytes(2 << 20))),
    "key of 100,000 bytes": batches.encode(_one(key=bytes(100_000))),
    "no timestamp": batches.encode(_one(timestamp=None)),
    "timestamp of 0": batches.encode(_one(timestamp=0)),
    "timestamp of next year": batches.encode(_one(timestamp=BASE_TIME + 365 * 86_400_000)),
}


@for_each(*ODD_BATCHES)
def odd_batch(scene: Scene, name: str) -> None:
    topic = scene.topic()
    scene.see_call("answer", "Produce", **producing(topic, ODD_BATCHES[name]))
    scene.see("log", [(len(r.key or b""), len(r.value or b""), r.timestamp) for r in scene.log(topic)])


@for_versions_of("InitProducerId")
def init_producer_id(scene: Scene, version: int) -> None:
    plain = {"TransactionalId": None, "TransactionTimeoutMs": 1000}
    first = scene.see_call("first", "InitProducerId", version, **plain)
    scene.see_call("second", "InitProducerId", version, **plain)
    known = {"ProducerId": first["ProducerId"], "ProducerEpoch": first["ProducerEpoch"]}
    scene.see_call("with an earlier id", "InitProducerId", version, **plain, **known)


# Each step is an epoch, a first sequence and a number of records.
SEQUENCES = {
    "in order": [(0, 0, 2), (0, 2, 3), (0, 5, 1)],
    "last batch again": [(0, 0, 2), (0, 2, 3), (0, 2, 3), (0, 5, 1)],
    "window of five": [(0, at, 2) for at in (0, 2, 4, 6, 8, 10, 12, 4, 6, 8, 10, 12, 14)],
    "older than the window": [(0, at, 2) for at in (0, 2, 4, 6, 8, 10, 12, 2, 0, 14)],
    "gap": [(0, 0, 2), (0, 3, 1), (0, 2, 1)],
    "overlap": [(0, 0, 3), (0, 2, 3), (0, 0, 2), (0, 3, 1)],
    "first sequence above 0": [(0, 7, 2), (0, 9, 1), (0, 0, 1)],
    "new epoch": [(0, 0, 2), (1, 0, 2), (1, 2, 1), (1, 0, 2)],
    "new epoch above sequence 0": [(0, 0, 2), (1, 2, 2), (0, 2, 1)],
    "old epoch": [(0, 0, 2), (3, 0, 2), (0, 2, 1), (0, 0, 2), (3, 2, 1)],
    "wrap between batches": [(0, 2**31 - 2, 2), (0, 0, 2), (0, 2**31 - 2, 2)],
    "wrap inside a batch": [(0, 2**31 - 2, 4), (0, 2**31 - 2, 4), (0, 2, 1)],
}


@for_each(*SEQUENCES)
def idempotence(scene: Scene, name: str) -> None:
    """Each step has a new connection, and goes to two partitions. Another producer writes in between."""
    topic = scene.topic(2)
    ours, other = (scene.call("InitProducerId", TransactionalId=None)["ProducerId"] for _ in range(2))
    for shard in range(2):
        scene.call("Produce", **producing(topic, batches.encode(THREE, producer=(other, 0, 0)), shard))
    for step, (epoch, first, count) in enumerate(SEQUENCES[name]):
        scene.connection = scene.connect()
        batch = batches.encode(numbered(range(10 * step, 10 * step + count), 1), producer=(ours, epoch, first))
        for shard in range(2):
            answer = scene.call("Produce", **producing(topic, batch, shard))
            (place,) = answer["Responses"][0]["PartitionResponses"]
            scene.see(f"step {step} in {shard}", {key: place[key] for key in ("ErrorCode", "BaseOffset")})
        scene.call("Produce", **producing(topic, batches.encode(THREE, producer=(other, 0, 3 + 3 * step))))
    scene.see("logs", [[record.value for record in scene.log(topic, shard)] for shard in range(2)])
