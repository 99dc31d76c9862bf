"""Records as every client gives them, and seeded sets of them."""

import random
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace

Headers = tuple[tuple[str, bytes | None], ...]

COMPRESSIONS = ("none", "gzip", "snappy", "lz4", "zstd")
# An hour ago, so that neither retention nor a limit on future times applies.
BASE_TIME = (int(time.time()) - 3600) * 1000


@dataclass(frozen=True)
class Record:
    shard: int
    key: bytes | None
    value: bytes | None
    headers: Headers = ()
    timestamp: int | None = None
    offset: int | None = None


def in_log_order(records: Iterable[Record]) -> list[Record]:
    """Sorts by shard alone, so that a wrong order within a shard still shows."""
    return sorted(records, key=lambda record: record.shard)


def as_stored(records: Iterable[Record]) -> list[Record]:
    """What a reader must get, if these are all that was written."""
    ends: dict[int, int] = {}
    stored = []
    for record in in_log_order(records):
        stored.append(replace(record, offset=ends.get(record.shard, 0)))
        ends[record.shard] = ends.get(record.shard, 0) + 1
    return stored


def varied(seed: int, count: int, shards: int) -> list[Record]:
    """Every mix of null, empty, text and binary, with repeated header names and times out of order."""
    draw = random.Random(seed)

    def field(kind: int, most: int) -> bytes | None:
        size = draw.randint(1, most)
        return (None, b"", ("käse " * size).encode(), draw.randbytes(size))[kind % 4]

    def headers() -> Headers:
        names, values = ("trace", "trace", "größe", "x"), (None, b"", b"v", b"a longer value")
        return tuple((draw.choice(names), draw.choice(values)) for _ in range(draw.choice((0, 0, 1, 4))))

    return [
        Record(
            shard=draw.randrange(shards),
            key=field(number, 20),
            value=field(number // 4, 600),
            headers=headers(),
            timestamp=BASE_TIME + 10 * number + draw.randint(-25, 25),
        )
        for number in range(count)
    ]


def numbered(numbers: range, shards: int) -> list[Record]:
    """Records that differ from each other, for the shards in turn."""
    return [Record(n % shards, b"k%d" % n, b"%d" % n, timestamp=BASE_TIME + n) for n in numbers]
