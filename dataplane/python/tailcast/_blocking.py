"""The classes that block. They release the GIL while they wait, and Ctrl-C ends the wait."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from . import _common, _native
from ._native import Call, Checkpoint, Receipt, Record
from ._values import Bytes, ConsumerOptions, Headers, Start, StreamInfo, StreamSettings

if TYPE_CHECKING:
    from typing_extensions import Self, Unpack


class Producer(_common.BaseProducer):
    """Appends records to a stream. Each shard stores them once and in order, through retries and restarts.

    Threads may share it. Leaving its `with` block waits until all is durable, unless Ctrl-C is the cause.
    """

    def send(
        self,
        value: Bytes | None,
        *,
        key: Bytes | None = None,
        headers: Headers | None = None,
        timestamp_ns: int | None = None,
        shard: int | None = None,
    ) -> Receipt:
        """Queues a record. It waits only while 64 MiB are not yet durable.

        The record goes to `shard`, or else to its key's shard, or else to the shards in turn. With a key and the
        value None, it deletes the key from tables.
        """
        sent = self._producer.send(value, key, headers, timestamp_ns, shard)
        return sent if isinstance(sent, Receipt) else sent.wait()

    def flush(self, timeout: float | None = None) -> None:
        """Waits until every record sent so far is durable."""
        self._producer.flush().wait(timeout)

    def close(self, timeout: float | None = None) -> None:
        """Flushes, and takes no more records. After a timeout they stay on their way while the process lives."""
        self._producer.close().wait(timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        closing = self._producer.close()
        if not _common.is_interrupt(error):
            closing.wait()


class _Reader(_common.BaseReader):
    def __iter__(self) -> Iterator[Record]:
        return self._consumer

    def __next__(self) -> Record:
        return next(self._consumer)

    def next(self, timeout: float | None = None) -> Record | None:
        """The next record, or None once a consumer that does not follow has reached its heads."""
        read = self._consumer.next()
        return read.wait(timeout) if isinstance(read, Call) else read

    def next_batch(self, max_records: int = _common.BATCH_RECORDS, timeout: float | None = None) -> list[Record]:
        """The next record, and those after it in its shard that have been read already. It is empty at the end."""
        return self._consumer.next_batch(max_records).wait(timeout) or []

    def batches(self, max_records: int = _common.BATCH_RECORDS) -> Iterator[list[Record]]:
        """Each batch in turn."""
        while batch := self.next_batch(max_records):
            yield batch

    def close(self) -> None:
        """Stops reading. A member first commits all that it has given, unless it commits by hand, and leaves."""
        self._consumer.close(True).wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._consumer.close(error is None).wait()


class Consumer(_Reader, _common.BaseConsumer):
    """Reads each of its shards in order. Iterate over it for its records."""

    def seek(self, to: Start | Checkpoint) -> None:
        """Goes to a start in each shard, or to a checkpoint. After an error it is where it was."""
        self._consumer.seek(to).wait()

    def seek_shard(self, stream: str, shard: int, to: Start) -> None:
        """Goes to a start in one shard, and keeps its place in the others."""
        self._consumer.seek_shard(stream, shard, to).wait()


class GroupConsumer(_Reader, _common.BaseMember):
    """A member of a group. A record or a batch counts as dealt with once the next is asked for.

    Leaving its `with` block commits the last one too, unless an exception is the cause.
    """

    def commit(self) -> None:
        """Makes the positions after all that it has given durable."""
        self._consumer.commit().wait()


class Table(_common.BaseTable):
    """A stream's keys and their newest values, as a read-only mapping that is kept current."""

    def reach(self, shard: int, sequence: int, timeout: float | None = None) -> None:
        """Waits until it reflects this record, as in `table.reach(*ack)`."""
        self._table.reach(shard, sequence).wait(timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Client(_common.BaseClient):
    """A cluster, as seen from this process. Threads may share it, and it needs no closing."""

    def producer(self, stream: str) -> Producer:
        """Opens a producer. The cluster must be the stream's source."""
        return Producer(self._client.producer(stream).wait())

    def consumer(self, streams: str | Iterable[str], **options: Unpack[ConsumerOptions]) -> Consumer:
        """Opens a consumer of one stream or several. By default it begins at the oldest records, and follows."""
        return Consumer(self._client.consumer(_common.names(streams), _native.ConsumerOptions(options)).wait())

    def group_consumer(
        self,
        group: str,
        streams: str | Iterable[str],
        *,
        commit_every: float | None = 1.0,
        session_timeout: float = 10.0,
        rebalance_timeout: float = 60.0,
        **options: Unpack[ConsumerOptions],
    ) -> GroupConsumer:
        """Joins a group, and returns once the member has its shards. With no `commit_every` it commits by hand."""
        reading = _native.ConsumerOptions(options)
        times = commit_every, session_timeout, rebalance_timeout
        return GroupConsumer(self._client.group_consumer(group, _common.names(streams), reading, *times).wait())

    def table(self, stream: str, **options: Unpack[ConsumerOptions]) -> Table:
        """Loads a table, and returns once it has all that the cluster has."""
        return Table(self._client.table(stream, _native.ConsumerOptions(options)).wait())

    def create_stream(self, stream: str, shards: int = 1, **settings: Unpack[StreamSettings]) -> None:
        """Creates a stream of 1 to 1,024 shards, with this cluster as its source."""
        self._client.create_stream(stream, shards, _native.StreamSettings(settings)).wait()

    def update_stream(self, stream: str, **settings: Unpack[StreamSettings]) -> None:
        """Changes these settings of a stream. It does not ask before a change drops the last copy of a record."""
        self._client.update_stream(stream, _native.StreamSettings(settings)).wait()

    def delete_stream(self, stream: str) -> None:
        """Deletes a stream, and its records in every cluster."""
        self._client.delete_stream(stream).wait()

    def stream_info(self, stream: str) -> StreamInfo:
        """A stream's settings, and which records this cluster has."""
        return self._client.stream_info(stream).wait()

    def streams(self) -> list[str]:
        """The names of the streams that the cluster knows and the credential has a right to."""
        return self._client.streams().wait()
