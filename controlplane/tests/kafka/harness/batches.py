"""Record batches byte by byte, so that they can be made wrong on purpose."""

import gzip
import io
import struct
from collections.abc import Callable, Sequence

import crc32c
import lz4.frame
import snappy
import zstandard

from .records import Record
from .schema import take, take_varint, varint

FRONT = struct.Struct(">qiibI")
CHECKED = struct.Struct(">hiqqqhii")
TRANSACTIONAL, CONTROL = 16, 32
NO_PRODUCER = (-1, -1, -1)


def _snappy_as_java(data: bytes) -> bytes:
    blocks = [snappy.compress(data[at : at + 1000]) for at in range(0, len(data), 1000)]
    return b"\x82SNAPPY\0" + struct.pack(">ii", 1, 1) + b"".join(struct.pack(">i", len(b)) + b for b in blocks)


CODECS: dict[str, tuple[int, Callable[[bytes], bytes]]] = {
    "none": (0, bytes),
    "gzip": (1, gzip.compress),
    "snappy": (2, snappy.compress),
    "snappy as Java frames it": (2, _snappy_as_java),
    "lz4": (3, lambda data: lz4.frame.compress(data, block_linked=False)),
    "zstd": (4, zstandard.compress),
}


def _signed(number: int) -> bytes:
    return varint(number << 1 ^ number >> 63)


def _sized(data: bytes | None) -> bytes:
    return _signed(-1) if data is None else _signed(len(data)) + data


def encode(
    records: Sequence[Record],
    codec: str = "none",
    producer: tuple[int, int, int] = NO_PRODUCER,
    flags: int = 0,
    count: int | None = None,
    step: int = 1,
) -> bytes:
    """`producer` is its id, its epoch and the first sequence. `step` is that from one offset to the next."""
    times = [-1 if record.timestamp is None else record.timestamp for record in records] or [-1]
    body = b""
    for number, record in enumerate(records):
        headers = b"".join(_sized(name.encode()) + _sized(value) for name, value in record.headers)
        deltas = _signed(times[number] - times[0]) + _signed(number * step)
        content = _sized(record.key) + _sized(record.value) + _signed(len(record.headers)) + headers
        body += _sized(b"\0" + deltas + content)
    bits, compress = CODECS[codec]
    count = len(records) if count is None else count
    checked = CHECKED.pack(bits | flags, count - 1, times[0], max(times), *producer, count) + compress(body)
    return FRONT.pack(0, 9 + len(checked), -1, 2, crc32c.crc32c(checked)) + checked


def _take_signed(source: io.BytesIO) -> int:
    number = take_varint(source)
    return number >> 1 ^ -(number & 1)


def _take_sized(source: io.BytesIO) -> bytes | None:
    length = _take_signed(source)
    return None if length < 0 else take(source, length)


def decode(data: bytes, shard: int) -> list[Record]:
    """The records of uncompressed batches. As in any client, a last batch that is cut short is left out."""
    records = []
    while len(data) >= FRONT.size:
        base, length, _, magic, checksum = FRONT.unpack_from(data)
        if len(data) < 12 + length:
            break
        checked, data = data[FRONT.size : 12 + length], data[12 + length :]
        flags, last, first_time, latest_time, *_, count = CHECKED.unpack_from(checked)
        if (magic, checksum, flags, last) != (2, crc32c.crc32c(checked), 0, count - 1):
            raise ValueError(f"the batch at {base} has a wrong header")
        body, times = io.BytesIO(checked[CHECKED.size :]), []
        for _ in range(count):
            one = io.BytesIO((_take_sized(body) or b"")[1:])
            times.append(first_time + _take_signed(one))
            offset, key, value = base + _take_signed(one), _take_sized(one), _take_sized(one)
            headers = [((_take_sized(one) or b"").decode(), _take_sized(one)) for _ in range(_take_signed(one))]
            records.append(Record(shard, key, value, tuple(headers), times[-1], offset))
        if body.read() or latest_time != max(times):
            raise ValueError(f"the batch at {base} does not match its header")
    return records
