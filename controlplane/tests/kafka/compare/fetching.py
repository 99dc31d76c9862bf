"""Raw requests that read records and find offsets."""

import random
import time
from typing import Any

from harness import batches
from harness.records import BASE_TIME, Record, numbered, varied
from harness.schema import Fields

from .scene import MISSING, Scene, Topic, fetching, for_each, for_versions_of, producing


def _opened(answer: Fields) -> Fields:
    """With records in the place of bytes. A null list reads as an empty one in every client."""
    for topic in answer["Responses"]:
        for place in topic["Partitions"]:
            place["Records"] = batches.decode(place["Records"] or b"", place["PartitionIndex"])
            place["AbortedTransactions"] = place["AbortedTransactions"] or []
    return answer


def _epoch(scene: Scene, topic: Topic) -> int:
    answer = scene.call("Metadata", Topics=[{"Name": topic.name}])
    return int(answer["Topics"][0]["Partitions"][0]["LeaderEpoch"])


@for_versions_of("Fetch")
def fetch(scene: Scene, version: int) -> None:
    topic = scene.topic(3)
    scene.fill(topic, varied(version, 24, 2))
    end, epoch = len(scene.log(topic)), _epoch(scene, topic)
    requests = {
        "from the start": fetching(topic, {0: 0, 1: 0, 2: 0}),
        "from the middle": fetching(topic, {0: 5, 1: 2}),
        "at the end": fetching(topic, {0: end}),
        "beyond the end": fetching(topic, {0: end + 1}),
        "negative offset": fetching(topic, {0: -5}),
        "unknown topic": fetching(MISSING, {0: 0}),
        "one unknown partition": fetching(topic, {0: 0, 3: 0}),
        "committed records only": fetching(topic, {0: 0}, IsolationLevel=1),
        "current epoch": fetching(topic, {0: 0}, epoch=epoch),
        "future epoch": fetching(topic, {0: 0}, epoch=epoch + 1),
        "new session": fetching(topic, {0: 0}, SessionEpoch=0),
        "unknown session": fetching(topic, {0: 0}, SessionId=12345, SessionEpoch=3),
        "no topics": fetching(topic, {}, Topics=[]),
    }
    for label, request in requests.items():
        answer = _opened(scene.call("Fetch", version, **request))
        scene.see(label, answer | {"SessionId": answer.get("SessionId", 0) != 0})


@for_versions_of("Fetch")
def fetch_limits(scene: Scene, version: int) -> None:
    topic = scene.topic(2)
    scene.fill(topic, [Record(n % 2, None, bytes([n]) * 10_000, timestamp=BASE_TIME) for n in range(20)])
    requests = {
        "partition limit of one byte": fetching(topic, {0: 0, 1: 0}, limit=1),
        "partition limit of 0": fetching(topic, {0: 3}, limit=0),
        "partition limit of 35,000": fetching(topic, {0: 0, 1: 4}, limit=35_000),
        "total limit of one byte": fetching(topic, {1: 0, 0: 0}, MaxBytes=1),
        "total limit after an empty partition": fetching(topic, {0: 10, 1: 0}, MaxBytes=1),
        "total limit of 45,000": fetching(topic, {0: 7, 1: 0}, MaxBytes=45_000),
    }
    for label, request in requests.items():
        places = _opened(scene.call("Fetch", version, **request))["Responses"][0]["Partitions"]
        scene.see(label, {str(p["PartitionIndex"]): [r.offset for r in p["Records"]] for p in places})
    scene.call("Produce", **producing(topic, batches.encode(numbered(range(10), 1))))
    (place,) = _opened(scene.call("Fetch", version, **fetching(topic, {0: 15})))["Responses"][0]["Partitions"]
    scene.see("inside a batch", [record for record in place["Records"] if record.offset >= 15])


@for_versions_of("Fetch")
def fetch_waits(scene: Scene, version: int) -> None:
    topic, waiter = scene.topic(2), scene.connect()

    def wait(label: str, ms: int, offsets: dict[int, int], meanwhile: list[Record], **more: Any) -> None:
        began = time.monotonic()
        waiter.send("Fetch", version, **fetching(topic, offsets, MaxWaitMs=ms, **more))
        for record in meanwhile:
            # This only makes it likely that the fetch already waits. The result is the same if it does not.
            time.sleep(0.1)
            scene.fill(topic, [record])
        places = _opened(waiter.receive())["Responses"][0]["Partitions"]
        has_waited = time.monotonic() - began > ms / 1000 - 0.02
        scene.see(label, {"has waited": has_waited, "records": sum(len(p["Records"]) for p in places)})

    large = Record(0, None, bytes(3000), timestamp=BASE_TIME)
    wait("nothing comes", 400, {0: 0}, [])
    wait("no bytes are asked for", 20_000, {0: 0}, [], MinBytes=0)
    wait("a record comes", 20_000, {0: 0, 1: 0}, [Record(1, None, b"v", timestamp=BASE_TIME)])
    wait("too few bytes", 400, {1: 0}, [], MinBytes=5000)
    wait("enough bytes come", 20_000, {0: 0}, [large, large], MinBytes=5000)
    wait("one partition fails", 20_000, {0: 2, 1: 99}, [])
    waiter.send("Fetch", version, **fetching(topic, {0: 2}, MaxWaitMs=300))
    waiter.send("ApiVersions", 0)
    scene.see("answers keep their order", ["Responses" in waiter.receive(), "ApiKeys" in waiter.receive()])


def _listing(topic: Topic, timestamp: int, shards: tuple[int, ...] = (0,), epoch: int = -1) -> Fields:
    places = [{"PartitionIndex": at, "Timestamp": timestamp, "CurrentLeaderEpoch": epoch} for at in shards]
    return {"ReplicaId": -1, "TimeoutMs": 30000, "Topics": [topic.fields(Partitions=places)]}


@for_versions_of("ListOffsets")
def list_offsets(scene: Scene, version: int) -> None:
    topic = scene.topic(2)
    scene.fill(topic, [Record(0, None, b"v", timestamp=BASE_TIME + at) for at in (10, 30, 20, 30, 50, 40)])
    requests = {
        "earliest": _listing(topic, -2, (0, 1)),
        "latest": _listing(topic, -1, (0, 1)),
        "latest committed": _listing(topic, -1) | {"IsolationLevel": 1},
        "highest timestamp": _listing(topic, -3, (0, 1)),
        "earliest local": _listing(topic, -4),
        "latest tiered": _listing(topic, -5),
        "time 0": _listing(topic, 0, (0, 1)),
        "unknown topic": _listing(MISSING, -1),
        "unknown partition": _listing(topic, -1, (2,)),
        "partition twice": _listing(topic, -1, (0, 0)),
        "future epoch": _listing(topic, -1, epoch=_epoch(scene, topic) + 1),
        **{f"time {at}": _listing(topic, BASE_TIME + at) for at in (10, 11, 20, 30, 31, 40, 50, 51)},
    }
    for label, request in requests.items():
        scene.see_call(label, "ListOffsets", version, **request)


@for_each(1, 2, 3)
def offsets_by_time(scene: Scene, seed: int) -> None:
    """Times that wander back and forth, over many files."""
    topic, draw = scene.topic(1, {"segment.bytes": str(1 << 20)}), random.Random(seed)
    times = [BASE_TIME + 10 * n + draw.randint(-500 * seed**2, 500) for n in range(5000)]
    for at in range(0, len(times), 50):
        batch = batches.encode([Record(0, None, bytes(1000), timestamp=t) for t in times[at : at + 50]])
        scene.call("Produce", **producing(topic, batch))
    asked = [-3, *(BASE_TIME + draw.randint(-1000, 51_000) for _ in range(100))]
    answers = [scene.call("ListOffsets", **_listing(topic, t))["Topics"][0]["Partitions"][0] for t in asked]
    scene.see("found", [(answer["Offset"], answer["Timestamp"]) for answer in answers])


@for_versions_of("OffsetForLeaderEpoch")
def end_of_an_epoch(scene: Scene, version: int) -> None:
    topic = scene.topic(2)
    scene.fill(topic, numbered(range(5), 1))
    now = _epoch(scene, topic)
    cases = {
        "current": (topic, 0, now, now),
        "empty partition": (topic, 1, now, now),
        "unchecked": (topic, 0, -1, now),
        "of the future": (topic, 0, now, now + 1),
        "of none": (topic, 0, now, -1),
        "from the future": (topic, 0, now + 1, now),
        "unknown topic": (MISSING, 0, -1, 0),
    }
    for label, (which, shard, believed, asked) in cases.items():
        places = [{"Partition": shard, "CurrentLeaderEpoch": believed, "LeaderEpoch": asked}]
        scene.see_call(label, "OffsetForLeaderEpoch", version, ReplicaId=-1, Topics=[which.fields(Partitions=places)])
