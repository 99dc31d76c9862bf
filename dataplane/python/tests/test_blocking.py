import array
import pickle
import subprocess
import sys
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path

import pytest

import tailcast
from conftest import WAIT, names, numbers, produce, take, wait_until


@pytest.mark.parametrize("via", ["shm", "net"])
def test_records_cross_two_clusters(lab, client, stream, via):
    produce(client, stream, numbers(0, 5000))
    with tailcast.Client(lab.servers["b"]).consumer(stream, via=via) as consumer:
        assert take(consumer, 5000) == numbers(0, 5000)
        assert (consumer.via, consumer.cluster) == (via, "b")
        with pytest.raises(TimeoutError):
            consumer.next(timeout=0)


def test_the_example_runs(lab, stream):
    example = Path(__file__).parents[1] / "examples" / "hello.py"
    output = subprocess.check_output([sys.executable, example, lab.servers["a"], stream], timeout=WAIT)
    assert output == b"by shm, shard 0, record 0: hello\n"


def test_a_record_keeps_all_its_parts(client):
    name = next(names)
    client.create_stream(name, shards=3, compression="lz4")
    began = time.time_ns()
    with client.producer(name) as producer:
        headers = [("trace", b"4bf9"), ("trace", None)]
        receipt = producer.send(bytearray(b"paid"), key=b"order", headers=headers, timestamp_ns=17, shard=2)
        producer.send(array.array("B", b"any buffer"), headers={"one": b"1"}, shard=2)
        producer.send(None, key=b"order", shard=2)
    assert receipt.done()
    assert receipt.wait() == tailcast.Ack(shard=2, sequence=0)

    full, plain, deletion = client.consumer(name, follow=False)
    assert (full.stream, full.shard, full.key, full.value, full.timestamp_ns) == (name, 2, b"order", b"paid", 17)
    assert full.headers == tuple(headers)
    assert began <= full.time_ns <= time.time_ns()
    assert (plain.key, plain.value, plain.headers, plain.timestamp_ns) == (None, b"any buffer", (("one", b"1"),), None)
    assert (deletion.sequence, deletion.value, deletion.has_value, deletion.is_deletion) == (2, b"", False, True)


def test_batches_are_bounded_and_count_toward_the_checkpoint(client, stream):
    produce(client, stream, numbers(0, 100))
    with client.consumer(stream, follow=False) as consumer:
        first = consumer.next_batch(7)
        assert consumer.checkpoint().positions == [(stream, 0, len(first))]
        batches = [first, *consumer.batches(7)]
        assert consumer.next() is None
    assert max(map(len, batches)) == 7
    assert [record.value for batch in batches for record in batch] == numbers(0, 100)


def test_kept_records_outlive_their_consumer_and_their_stream(client, stream):
    values = [bytes([number]) * 100_000 for number in range(50)]
    produce(client, stream, values)
    with client.consumer(stream, via="shm", follow=False) as consumer:
        views = [memoryview(record.value) for record in consumer]
    client.delete_stream(stream)
    client.create_stream(stream)
    produce(client, stream, [b"\xff" * 100_000] * 50)
    assert len(list(client.consumer(stream, via="shm", follow=False))) == 50
    assert [view.tobytes() for view in views] == values


def test_a_checkpoint_resumes_in_another_cluster_and_a_seek_goes_anywhere(lab, client, stream, tmp_path):
    produce(client, stream, numbers(0, 50))
    middle = datetime.now()
    produce(client, stream, numbers(50, 100))
    with client.consumer(stream) as consumer:
        take(consumer, 40)
        checkpoint = consumer.checkpoint()
    assert tailcast.Checkpoint.load(tmp_path / "saved") is None
    checkpoint.save(tmp_path / "saved")
    assert tailcast.Checkpoint.load(tmp_path / "saved") == pickle.loads(pickle.dumps(checkpoint)) == checkpoint

    with tailcast.Client(lab.servers["b"]).consumer(stream, resume=tailcast.Checkpoint(str(checkpoint))) as consumer:
        assert take(consumer, 60) == numbers(40, 100)
        for to, sequence in [("oldest", 0), (7, 7), (-3, 97), (middle, 50), (checkpoint, 40)]:
            consumer.seek(to)
            assert next(consumer).sequence == sequence
        consumer.seek_shard(stream, 0, 9)
        assert next(consumer).sequence == 9


def test_a_producer_and_its_consumers_ride_out_a_restart(lab, client, stream):
    consumers = [client.consumer(stream, via=via) for via in ("shm", "net")]
    consumers.append(client.group_consumer("riders", stream))
    with client.producer(stream) as producer:
        producer.send(b"before").wait()
        assert [take(consumer, 1) for consumer in consumers] == [[b"before"]] * 3
        lab.run("kill", "a1")
        try:
            receipts = [producer.send(value) for value in numbers(0, 100)]
            with pytest.raises(tailcast.TimedOutError):
                producer.flush(timeout=0.01)
            with pytest.raises(tailcast.UnavailableError, match="cannot reach"):
                client.streams()
        finally:
            lab.run("start", "a1")
    assert [receipt.wait().sequence for receipt in receipts] == list(range(1, 101))
    *alone, member = consumers
    assert [take(consumer, 100) for consumer in alone] == [numbers(0, 100)] * 2
    # A member may get again what it had not committed.
    values = take(member, 1)
    assert (values if values != [b"before"] else take(member, 1)) + take(member, 99) == numbers(0, 100)
    member.close()


def test_threads_share_a_producer_while_others_wait_on_one_consumer(client, stream):
    with client.consumer(stream) as consumer, client.producer(stream) as producer, ThreadPoolExecutor(6) as pool:
        readers = [pool.submit(take, consumer, 200) for _ in range(2)]
        for first in range(0, 400, 100):
            pool.submit(lambda values: [producer.send(value) for value in values], numbers(first, first + 100))
        assert sorted(value for reader in readers for value in reader.result()) == numbers(0, 400)

        waiting = pool.submit(consumer.next)
        assert consumer.checkpoint().positions[0].sequence == 400
        consumer.close()
        assert isinstance(waiting.exception(WAIT), tailcast.ClosedError)


def test_a_send_waits_for_room_in_the_buffer(client, stream):
    with client.producer(stream) as producer:
        receipts = [producer.send(bytes(tailcast.MAX_RECORD_BYTES)) for _ in range(2)]
        assert receipts[0].done()
    assert receipts[1].wait().sequence == 1


def test_a_group_commits_what_was_dealt_with_and_no_more(client, stream):
    produce(client, stream, numbers(0, 100))
    with client.group_consumer(stream, stream) as member:
        assert take(member, 10) == numbers(0, 10)
    with pytest.raises(ZeroDivisionError), client.group_consumer(stream, stream) as member:
        assert take(member, 1) == numbers(10, 11)
        raise ZeroDivisionError
    with client.group_consumer(stream, stream, commit_every=None) as member:
        assert take(member, 20) == numbers(10, 30)
        member.commit()
        take(member, 5)
    with client.group_consumer(stream, stream, follow=False) as member:
        assert [record.value for record in member] == numbers(30, 100)


def test_a_table_is_a_mapping_that_is_kept_current(client, stream):
    with client.producer(stream) as producer:
        producer.send(b"3", key=b"tea")
        producer.send(b"2", key=b"jam").wait()
        with client.table(stream) as table:
            assert isinstance(table, Mapping)
            assert table == {b"tea": b"3", b"jam": b"2"}
            producer.send(None, key=b"jam")
            table.reach(*producer.send(b"4", key=b"tea").wait())
            assert (list(table), list(table.values()), len(table), table.positions) == ([b"tea"], [b"4"], 1, {0: 4})
            assert (table[b"tea"], table.get(b"jam"), b"jam" in table) == (b"4", None, False)
            table.check()
    with pytest.raises(tailcast.ClosedError):
        len(table)


def test_a_stream_is_inspected_changed_and_deleted(client, stream):
    produce(client, stream, [b"one"])
    client.update_stream(stream, retain_age=3600, min_copies=2)
    wait_until(lambda: client.stream_info(stream).sequences)
    assert client.stream_info(stream) == (stream, "a", ["b"], 1, 2, None, 3600, {0: range(1)})
    assert stream in client.streams()
    client.delete_stream(stream)
    assert stream not in client.streams()
