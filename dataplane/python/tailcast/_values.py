"""The plain values that the package takes and gives."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from os import PathLike
from typing import Literal, NamedTuple, TypeAlias, TypedDict

from ._native import Checkpoint

Bytes: TypeAlias = bytes | bytearray | memoryview
Headers: TypeAlias = Mapping[str, Bytes | None] | Iterable[tuple[str, Bytes | None]]
Path: TypeAlias = str | PathLike[str]

Start: TypeAlias = Literal["oldest", "end"] | int | datetime
"""Where to begin in each shard. An int is a sequence, or if it is negative, so many records before the end."""


class ConsumerOptions(TypedDict, total=False):
    """The keyword arguments of a consumer, a member of a group or a table. Times are in seconds."""

    start: Start
    follow: bool
    via: Literal["auto", "shm", "agent", "rdma", "net"]
    resume: Checkpoint | None
    shards: Iterable[int] | None
    skip_gaps: bool
    rewind: bool
    name: str | None
    failover_after: float | None
    agent_socket: Path | None
    max_bytes_per_second: int | None


class StreamSettings(TypedDict, total=False):
    """The keyword arguments that set up a stream. Times are in seconds, and a limit of None is no limit."""

    to: Sequence[str]
    retain_bytes: int | None
    retain_age: float | None
    roll_bytes: int
    roll_age: float
    min_copies: int
    compression: Literal["none", "lz4", "zstd"]


class Ack(NamedTuple):
    """Where a durable record lies."""

    shard: int
    sequence: int


class Position(NamedTuple):
    """The next record of one shard. After a start at a time or at the end, the first may be a later one."""

    stream: str
    shard: int
    sequence: int


class LostRecords(NamedTuple):
    """The records that a consumer cannot have or must take back, and the sequence from which it can go on."""

    stream: str
    shard: int
    sequences: range
    resume_at: int


class StreamInfo(NamedTuple):
    """A stream as one cluster knows it. `sequences` gives the records that the cluster has, by shard."""

    name: str
    source: str
    to: list[str]
    shards: int
    min_copies: int
    retain_bytes: int | None
    retain_age: float | None
    sequences: dict[int, range]
