"""The client confluent-kafka, which is librdkafka."""

import functools
import logging
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, NewTopic, OffsetSpec

from .members import PollingMember
from .records import Record, in_log_order
from .waiting import PATIENCE, until


def _record(message: Any) -> Record:
    if message.error():
        raise KafkaException(message.error())
    headers, timestamp = tuple(message.headers() or ()), message.timestamp()[1]
    return Record(message.partition(), message.key(), message.value(), headers, timestamp, message.offset())


class Confluent:
    def __init__(self, brokers: str, settings: dict[str, Any] | None = None) -> None:
        self.settings = {
            "bootstrap.servers": brokers,
            "logger": logging.getLogger("librdkafka"),
            "reconnect.backoff.max.ms": 500,
            **(settings or {}),
        }

    def admin(self) -> Any:
        return AdminClient(self.settings)

    def producer(self, settings: dict[str, Any] | None = None) -> Any:
        return Producer(self.settings | {"enable.idempotence": True} | (settings or {}))

    def consumer(self, group: str = "unused", settings: dict[str, Any] | None = None) -> Any:
        defaults = {"group.id": group, "enable.auto.commit": False, "auto.offset.reset": "earliest"}
        checked = {"check.crcs": True, "fetch.wait.max.ms": 100}
        return Consumer(self.settings | defaults | checked | (settings or {}))

    def create(self, topic: str, shards: int, settings: dict[str, str] | None = None) -> None:
        """Waits until every shard is served. Kafka could else refuse a producer's first batch and take its second."""
        admin = self.admin()
        admin.create_topics([NewTopic(topic, shards, config=settings or {})])[topic].result()

        def is_served() -> bool:
            ends = admin.list_offsets({TopicPartition(topic, shard): OffsetSpec.latest() for shard in range(shards)})
            return not any(end.exception() for end in ends.values())

        until(f"topic {topic} is served", is_served)

    def write(self, topic: str, records: Sequence[Record], compression: str = "none") -> list[int]:
        """Returns the offsets that were acknowledged."""
        return self.start_writing(topic, records, compression).finish()

    def start_writing(
        self, topic: str, records: Sequence[Record], compression: str = "none", per_second: int = 0
    ) -> "ConfluentWriter":
        return ConfluentWriter(self.producer({"compression.type": compression}), topic, records, per_second)

    def read(self, topic: str, shards: int) -> list[Record]:
        """All records up to the shards' ends."""
        consumer = self.consumer(settings={"enable.partition.eof": True})
        try:
            consumer.list_topics(topic, PATIENCE)
            consumer.assign([TopicPartition(topic, shard, OFFSET_BEGINNING) for shard in range(shards)])
            records, ended = [], set()
            while len(ended) < shards:
                message = consumer.poll(PATIENCE)
                if message is None:
                    raise TimeoutError(f"only the shards {ended} of {topic} came to an end")
                if message.error() and message.error().code() == KafkaError._PARTITION_EOF:
                    ended.add(message.partition())
                else:
                    records.append(_record(message))
            return in_log_order(records)
        finally:
            consumer.close()

    def offsets_at(self, topic: str, times: Sequence[int]) -> list[int | None]:
        """The first offset of shard 0 at or after each time."""
        consumer = self.consumer()
        try:
            found = [consumer.offsets_for_times([TopicPartition(topic, 0, t)], PATIENCE)[0] for t in times]
            return [place.offset if place.offset >= 0 else None for place in found]
        finally:
            consumer.close()

    def committed(self, group: str, topic: str, shards: int) -> list[int | None]:
        consumer = self.consumer(group)
        try:
            found = consumer.committed([TopicPartition(topic, shard) for shard in range(shards)], PATIENCE)
            return [place.offset if place.offset >= 0 else None for place in found]
        finally:
            consumer.close()

    def commit(self, group: str, topic: str, offsets: Sequence[int]) -> None:
        consumer = self.consumer(group)
        try:
            places = [TopicPartition(topic, shard, offset) for shard, offset in enumerate(offsets)]
            consumer.commit(offsets=places, asynchronous=False)
        finally:
            consumer.close()

    def describe(self, group: str) -> Any:
        admin = self.admin()
        return admin.describe_consumer_groups([group], request_timeout=PATIENCE)[group].result()

    def leaders(self, topic: str) -> list[str]:
        """The address of each shard's leader, once all have one."""
        admin = self.admin()

        def ask() -> list[str] | None:
            found = admin.list_topics(topic, PATIENCE)
            shards = sorted(found.topics[topic].partitions.items())
            leaders = [found.brokers.get(shard.leader) for _, shard in shards]
            return [f"{leader.host}:{leader.port}" for leader in leaders] if all(leaders) else None

        return until(f"every shard of {topic} has a leader", ask)

    def join(self, group: str, topic: str, assignor: str = "range", instance: str | None = None) -> "ConfluentMember":
        settings = {
            "partition.assignment.strategy": assignor,
            "heartbeat.interval.ms": 200,
            "session.timeout.ms": 30000,
        }
        static = {"group.instance.id": instance} if instance else {}
        return ConfluentMember(self.consumer(group, settings | static), topic)


class ConfluentWriter:
    """An idempotent producer that runs in the background: at once, or so many records a second."""

    def __init__(self, producer: Any, topic: str, records: Sequence[Record], per_second: int) -> None:
        self._producer, self._topic = producer, topic
        self._results: dict[int, Any] = {}
        self._is_stopped = False
        # Otherwise librdkafka may take a second to ask for the topic.
        producer.list_topics(topic, PATIENCE)
        self._sent = ThreadPoolExecutor(1).submit(self._send, records, per_second)

    def _note(self, number: int, error: Any, message: Any) -> None:
        self._results[number] = error or message.offset()

    def _send(self, records: Sequence[Record], per_second: int) -> int:
        began = time.monotonic()
        for number, record in enumerate(records):
            while per_second and (early := began + number / per_second - time.monotonic()) > 0:
                self._producer.poll(max(early, 0.002))
            if self._is_stopped:
                return number
            self._producer.produce(
                self._topic,
                record.value,
                record.key,
                record.shard,
                timestamp=record.timestamp or 0,
                headers=list(record.headers),
                on_delivery=functools.partial(self._note, number),
            )
        return len(records)

    def acknowledged(self) -> int:
        self._producer.poll(0)
        return sum(isinstance(result, int) for result in list(self._results.values()))

    def stop(self) -> None:
        """It sends no further record."""
        self._is_stopped = True

    def finish(self) -> list[int]:
        """Returns the offset of each record that it has sent."""
        sent = self._sent.result()
        if self._producer.flush(PATIENCE):
            raise TimeoutError(f"only {len(self._results)} of {sent} records were acknowledged")
        for result in self._results.values():
            if isinstance(result, KafkaError):
                raise KafkaException(result)
        return [self._results[number] for number in range(sent)]


class ConfluentMember(PollingMember):
    def __init__(self, consumer: Any, topic: str) -> None:
        super().__init__()
        self._consumer = consumer
        consumer.subscribe([topic], on_assign=self._assign, on_revoke=self._revoke)
        self._thread.start()

    def _assign(self, _: Any, places: list[Any]) -> None:
        self._shards = self._shards | {place.partition for place in places}

    def _revoke(self, _: Any, places: list[Any]) -> None:
        self._commit()
        self._revoked += [place.partition for place in places]
        self._shards = self._shards - {place.partition for place in places}

    def _commit(self) -> None:
        try:
            self._consumer.commit(asynchronous=False)
        except KafkaException as error:
            # A rebalance or an outage refuses a commit. The next one makes up for it.
            logging.getLogger("librdkafka").info("a commit has failed: %s", error)

    def _poll(self) -> None:
        if records := [_record(message) for message in self._consumer.consume(500, 0.05)]:
            self._records += records
            self._commit()

    def _leave(self) -> None:
        self._consumer.close()
