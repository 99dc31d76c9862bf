import asyncio

import pytest

import tailcast
import tailcast.asyncio
from conftest import WAIT, names, numbers, produce


@pytest.fixture
def source(lab):
    return tailcast.asyncio.Client(lab.servers["a"], retry_for=WAIT)


def run(coroutine):
    return asyncio.run(asyncio.wait_for(coroutine, WAIT))


@pytest.mark.parametrize("via", ["shm", "net"])
def test_one_task_follows_what_another_produces_in_another_cluster(lab, source, stream, via):
    async def send():
        async with source.producer(stream) as producer:
            receipts = [await producer.send(value) for value in numbers(0, 1000)]
            return await asyncio.gather(*receipts)

    async def follow():
        values = []
        async with tailcast.asyncio.Client(lab.servers["b"]).consumer(stream, via=via) as consumer:
            async for record in consumer:
                values.append(record.value)
                if len(values) == 1000:
                    return values

    async def both():
        return await asyncio.gather(follow(), send())

    assert run(both()) == [numbers(0, 1000), [(0, sequence) for sequence in range(1000)]]


def test_reads_that_are_cancelled_or_time_out_lose_nothing(source, stream):
    async def main():
        consumer = await source.consumer(stream, via="net")
        producer = await source.producer(stream)
        values = []
        with pytest.raises(tailcast.TimedOutError):
            await consumer.next(timeout=0.01)
        for value in numbers(0, 50):
            await producer.send(value)
            while value not in values:
                read = asyncio.ensure_future(consumer.next_batch())
                await asyncio.wait([read], timeout=0.0005)
                if not read.cancel():
                    values += [record.value for record in read.result()]
        await consumer.seek(-2)
        return values, (await consumer.next()).sequence

    assert run(main()) == (numbers(0, 50), 48)


def test_a_backlog_does_not_keep_the_loop_from_other_tasks(client, source, stream):
    produce(client, stream, numbers(0, 2000))

    async def main():
        async with source.consumer(stream, follow=False) as consumer:
            await consumer.next()
            other = asyncio.ensure_future(asyncio.sleep(0))
            return [other.done() async for _ in consumer]

    assert run(main())[-1]


def test_two_members_share_the_shards_and_one_takes_over(source):
    name = next(names)

    async def collect(member, values):
        async for batch in member.batches():
            values += [record.value for record in batch]

    async def until(holds):
        while not holds():
            await asyncio.sleep(0.01)

    async def send(values):
        async with source.producer(name) as producer:
            for value in values:
                await producer.send(value)

    async def main():
        await source.create_stream(name, shards=4)
        ours, theirs = [], []
        async with source.group_consumer(name, name) as first:
            reading = asyncio.ensure_future(collect(first, ours))
            async with source.group_consumer(name, name) as second:
                await until(lambda: len(first.shards) == 2)
                await send(numbers(0, 100))
                while len(theirs) < 50:
                    theirs.append((await second.next()).value)
                await second.commit()
            await until(lambda: len(first.shards) == 4)
            await send(numbers(100, 200))
            await until(lambda: len(ours) >= 150)
            reading.cancel()
        return sorted(ours + theirs)

    assert run(main()) == numbers(0, 200)


def test_a_table_is_awaited_only_to_reach_a_record(source, stream):
    async def main():
        async with source.table(stream) as table, source.producer(stream) as producer:
            await table.reach(*await (await producer.send(b"3", key=b"tea")))
            return dict(table), (await source.stream_info(stream)).shards

    assert run(main()) == ({b"tea": b"3"}, 1)
