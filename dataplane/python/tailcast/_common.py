"""What the blocking and the asyncio classes have in common, which is all that never waits."""

from __future__ import annotations

from collections.abc import ItemsView, Iterable, Iterator, Mapping, ValuesView

from . import _native
from ._native import Checkpoint
from ._values import Bytes, Path

BATCH_RECORDS = 1024


def names(streams: str | Iterable[str]) -> list[str]:
    if not isinstance(streams, Iterable):
        raise TypeError(f"streams cannot be {streams!r}; give a stream's name, or a list of names")
    return [streams] if isinstance(streams, str) else list(streams)


def is_interrupt(error: BaseException | None) -> bool:
    """Whether the program or its task is being stopped, so that leaving a block should not wait for a node."""
    return error is not None and not isinstance(error, Exception | SystemExit | GeneratorExit)


class BaseClient:
    def __init__(
        self, servers: str, *, credential: Path | None = None, retry_for: float = 30.0, linger: float = 0.0
    ) -> None:
        """Takes the HOST:PORT of a node, or of several with commas between them. Nothing is contacted yet.

        Producers and consumers retry through an outage for `retry_for` seconds. Producers gather records for `linger`
        seconds before they send them, which is a minute at most.
        """
        self._client = _native.Client(servers, credential, retry_for, linger)


class BaseProducer:
    def __init__(self, producer: _native.Producer) -> None:
        self._producer = producer

    @property
    def shards(self) -> int:
        """The number of the stream's shards."""
        return self._producer.shards


class BaseReader:
    def __init__(self, consumer: _native.Consumer) -> None:
        self._consumer = consumer


class BaseConsumer(BaseReader):
    def checkpoint(self) -> Checkpoint:
        """The place after the last record that it has given. Store it once those records have been dealt with."""
        return self._consumer.checkpoint()

    @property
    def via(self) -> str:
        """The path that it reads by: "shm", "agent", "rdma" or "net"."""
        return self._consumer.via()

    @property
    def cluster(self) -> str:
        """The cluster that it reads from, which is not the client's own after a failover."""
        return self._consumer.cluster()


class BaseMember(BaseReader):
    @property
    def shards(self) -> list[tuple[str, int]]:
        """The member's streams and shards, as of its last read."""
        return self._consumer.shards()


class BaseTable(Mapping[bytes, bytes]):
    """The table changes while you use it, so each loop over it goes through its state at one moment."""

    def __init__(self, table: _native.Table) -> None:
        self._table = table

    def __getitem__(self, key: Bytes) -> bytes:
        value = self._table.get(key)
        if value is None:
            raise KeyError(key)
        return value

    def __len__(self) -> int:
        return len(self._table)

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._table.keys())

    def items(self) -> ItemsView[bytes, bytes]:
        return self.copy().items()

    def values(self) -> ValuesView[bytes]:
        return self.copy().values()

    def copy(self) -> dict[bytes, bytes]:
        """Every key and its value at one moment."""
        return self._table.copy()

    @property
    def positions(self) -> dict[int, int]:
        """For each of its shards, the sequence of the first record that it does not reflect."""
        return self._table.positions()

    def check(self) -> None:
        """Raises the error that has stopped it from following its stream, if any. It keeps its last state."""
        self._table.check()

    def close(self) -> None:
        """Stops following the stream, and frees the entries."""
        self._table.close()
