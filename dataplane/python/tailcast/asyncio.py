"""The client for asyncio. Each class is that of `tailcast` with the same name, with coroutines for what waits.

Cancelling a read loses no record.

    client = tailcast.asyncio.Client("127.0.0.1:7400")
    async with client.consumer("orders") as consumer:
        async for record in consumer:
            print(record.sequence, record.value)
"""

from __future__ import annotations

from asyncio import sleep
from collections.abc import AsyncIterator, Callable, Generator, Iterable
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from . import _common, _native
from ._loop import finish
from ._native import Call, Checkpoint, Receipt, Record
from ._values import Bytes, ConsumerOptions, Headers, Start, StreamInfo, StreamSettings

if TYPE_CHECKING:
    from typing_extensions import Self, Unpack

__all__ = ["Client", "Consumer", "GroupConsumer", "Opening", "Producer", "Table"]

# A task that never has to wait lets the others run after so many records.
_RECORDS_IN_A_TURN = 256

_Native = TypeVar("_Native")
_Opened = TypeVar("_Opened", bound=AbstractAsyncContextManager[Any])


class Opening(Generic[_Opened]):
    """Something that is to be opened. Either `await` it, or use it in `async with`, which closes it too."""

    def __init__(self, call: Call[_Native], wrap: Callable[[_Native], _Opened]) -> None:
        async def open_it() -> _Opened:
            return wrap(await finish(call))

        self._open = open_it

    def __await__(self) -> Generator[Any, None, _Opened]:
        return self._open().__await__()

    async def __aenter__(self) -> _Opened:
        self._opened = await self._open()
        return self._opened

    async def __aexit__(self, kind: type[BaseException] | None, error: BaseException | None, traceback: Any) -> None:
        await self._opened.__aexit__(kind, error, traceback)


class Producer(_common.BaseProducer):
    """See `tailcast.Producer`. `await producer.send(...)` queues a record, and awaiting its receipt gives the Ack."""

    _sent = 0

    async def send(
        self,
        value: Bytes | None,
        *,
        key: Bytes | None = None,
        headers: Headers | None = None,
        timestamp_ns: int | None = None,
        shard: int | None = None,
    ) -> Receipt:
        sent = self._producer.send(value, key, headers, timestamp_ns, shard)
        if isinstance(sent, Call):
            return await finish(sent)
        self._sent += 1
        if self._sent % _RECORDS_IN_A_TURN == 0:
            await sleep(0)
        return sent

    async def flush(self, timeout: float | None = None) -> None:
        await finish(self._producer.flush(), timeout)

    async def close(self, timeout: float | None = None) -> None:
        await finish(self._producer.close(), timeout)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        closing = self._producer.close()
        if not _common.is_interrupt(error):
            await finish(closing)


class _Reader(_common.BaseReader):
    _reads = 0

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Record:
        record = await self.next()
        if record is None:
            raise StopAsyncIteration
        return record

    async def next(self, timeout: float | None = None) -> Record | None:
        self._reads += 1
        if self._reads % _RECORDS_IN_A_TURN == 0:
            await sleep(0)
        read = self._consumer.next()
        return await finish(read, timeout) if isinstance(read, Call) else read

    async def next_batch(self, max_records: int = _common.BATCH_RECORDS, timeout: float | None = None) -> list[Record]:
        await sleep(0)
        return await finish(self._consumer.next_batch(max_records), timeout) or []

    async def batches(self, max_records: int = _common.BATCH_RECORDS) -> AsyncIterator[list[Record]]:
        while batch := await self.next_batch(max_records):
            yield batch

    async def close(self) -> None:
        await finish(self._consumer.close(True))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        await finish(self._consumer.close(error is None))


class Consumer(_Reader, _common.BaseConsumer):
    """See `tailcast.Consumer`."""

    async def seek(self, to: Start | Checkpoint) -> None:
        await finish(self._consumer.seek(to))

    async def seek_shard(self, stream: str, shard: int, to: Start) -> None:
        await finish(self._consumer.seek_shard(stream, shard, to))


class GroupConsumer(_Reader, _common.BaseMember):
    """See `tailcast.GroupConsumer`."""

    async def commit(self) -> None:
        await finish(self._consumer.commit())


class Table(_common.BaseTable):
    """See `tailcast.Table`. A look-up never waits."""

    async def reach(self, shard: int, sequence: int, timeout: float | None = None) -> None:
        await finish(self._table.reach(shard, sequence), timeout)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.close()


class Client(_common.BaseClient):
    """See `tailcast.Client`."""

    def producer(self, stream: str) -> Opening[Producer]:
        return Opening(self._client.producer(stream), Producer)

    def consumer(self, streams: str | Iterable[str], **options: Unpack[ConsumerOptions]) -> Opening[Consumer]:
        return Opening(self._client.consumer(_common.names(streams), _native.ConsumerOptions(options)), Consumer)

    def group_consumer(
        self,
        group: str,
        streams: str | Iterable[str],
        *,
        commit_every: float | None = 1.0,
        session_timeout: float = 10.0,
        rebalance_timeout: float = 60.0,
        **options: Unpack[ConsumerOptions],
    ) -> Opening[GroupConsumer]:
        reading = _native.ConsumerOptions(options)
        times = commit_every, session_timeout, rebalance_timeout
        return Opening(self._client.group_consumer(group, _common.names(streams), reading, *times), GroupConsumer)

    def table(self, stream: str, **options: Unpack[ConsumerOptions]) -> Opening[Table]:
        return Opening(self._client.table(stream, _native.ConsumerOptions(options)), Table)

    async def create_stream(self, stream: str, shards: int = 1, **settings: Unpack[StreamSettings]) -> None:
        await finish(self._client.create_stream(stream, shards, _native.StreamSettings(settings)))

    async def update_stream(self, stream: str, **settings: Unpack[StreamSettings]) -> None:
        await finish(self._client.update_stream(stream, _native.StreamSettings(settings)))

    async def delete_stream(self, stream: str) -> None:
        await finish(self._client.delete_stream(stream))

    async def stream_info(self, stream: str) -> StreamInfo:
        return await finish(self._client.stream_info(stream))

    async def streams(self) -> list[str]:
        return await finish(self._client.streams())
