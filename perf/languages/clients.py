"""The Python side of `perf/run languages`. It does one piece of work with one client, and prints the nanoseconds.

    clients.py WORK SERVER STREAM RECORD_BYTES RECORDS

A producer sends each record by a call of its own, may leave 64 MiB unacknowledged, and ends when all is durable. A
consumer compares every byte. The time to connect does not count.
"""

import sys
from functools import partial
from time import perf_counter_ns

import confluent_kafka
from confluent_kafka import admin

import tailcast

BUFFER_KIB = 64 << 10
BATCH_RECORDS = 256
KAFKA_BATCH_BYTES = 8 << 20


def tailcast_produce(server, stream, value, records):
    with tailcast.Client(server).producer(stream) as producer:
        producer.send(value).wait()
        send = producer.send
        began = perf_counter_ns()
        for _ in range(records - 1):
            send(value)
    return perf_counter_ns() - began


def tailcast_consume(via, server, stream, value, records):
    # Kafka has no cap on a consumer's rate.
    options = {"max_bytes_per_second": 1 << 40} if via == "net" else {}
    with tailcast.Client(server).consumer(stream, via=via, follow=False, **options) as consumer:
        began, count = perf_counter_ns(), 0
        for batch in consumer.batches(BATCH_RECORDS):
            for record in batch:
                if record.value != value:
                    sys.exit("a record is wrong")
            count += len(batch)
    if count != records:
        sys.exit(f"{count} records came, and not {records}")
    return perf_counter_ns() - began


def allow_large_batches(server, topic):
    """The broker syncs once for each batch."""
    limit = admin.ConfigEntry(
        "max.message.bytes", str(2 * KAFKA_BATCH_BYTES), incremental_operation=admin.AlterConfigOpType.SET
    )
    client = admin.AdminClient({"bootstrap.servers": server, "log_level": 4})
    resource = admin.ConfigResource("topic", topic, incremental_configs=[limit])
    client.incremental_alter_configs([resource])[resource].result()


def kafka_produce(server, topic, value, records):
    allow_large_batches(server, topic)
    failures = []
    settings = {
        "bootstrap.servers": server,
        "acks": "all",
        "enable.idempotence": True,
        "linger.ms": 50,
        "batch.size": KAFKA_BATCH_BYTES,
        "message.max.bytes": KAFKA_BATCH_BYTES,
        "batch.num.messages": 1_000_000,
        "queue.buffering.max.messages": 0,
        "queue.buffering.max.kbytes": BUFFER_KIB,
        "delivery.report.only.error": True,
        "on_delivery": lambda error, _: failures.append(error),
    }
    producer = confluent_kafka.Producer(settings)
    produce = producer.produce
    produce(topic, value, None, 0)
    producer.flush()
    began = perf_counter_ns()
    for _ in range(records - 1):
        while True:
            try:
                produce(topic, value, None, 0)
                break
            except BufferError:
                producer.poll(0.001)
    if producer.flush() or failures:
        sys.exit(f"records were not stored: {failures[:1]}")
    return perf_counter_ns() - began


def kafka_consume(server, topic, value, records):
    settings = {
        "bootstrap.servers": server,
        "group.id": "unused",
        "enable.auto.commit": False,
        "enable.auto.offset.store": False,
        "max.partition.fetch.bytes": 1 << 20,
        "queued.min.messages": 10_000,
        "fetch.queue.backoff.ms": 1,
    }
    consumer = confluent_kafka.Consumer(settings)
    consumer.assign([confluent_kafka.TopicPartition(topic, 0, 0)])
    if consumer.poll(60).value() != value:
        sys.exit("the first record is wrong")
    began, left = perf_counter_ns(), records - 1
    while left:
        batch = consumer.consume(min(BATCH_RECORDS, left), 60)
        for message in batch:
            if message.value() != value:
                sys.exit("a record is wrong")
        left -= len(batch) or sys.exit("the records have stopped")
    return perf_counter_ns() - began


WORKS = {
    "tailcast-produce": tailcast_produce,
    "tailcast-consume-shm": partial(tailcast_consume, "shm"),
    "tailcast-consume-net": partial(tailcast_consume, "net"),
    "kafka-produce": kafka_produce,
    "kafka-consume": kafka_consume,
}

if __name__ == "__main__":
    work, server, stream, record_bytes, records = sys.argv[1:]
    value = bytes(index % 251 for index in range(int(record_bytes)))
    print(WORKS[work](server, stream, value, int(records)))
