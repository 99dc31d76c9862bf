"""The client kafka-python, which shares no code with the others."""

from collections.abc import Sequence
from typing import Any

from kafka import KafkaConsumer, KafkaProducer, TopicPartition
from kafka.coordinator.assignors.cooperative_sticky import CooperativeStickyAssignor
from kafka.coordinator.assignors.range import RangePartitionAssignor
from kafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor

from .members import PollingMember
from .records import Record, in_log_order
from .waiting import PATIENCE, until

ASSIGNORS = {
    "range": RangePartitionAssignor,
    "roundrobin": RoundRobinPartitionAssignor,
    "cooperative-sticky": CooperativeStickyAssignor,
}


def _poll(consumer: Any) -> list[Record]:
    messages = [message for batch in consumer.poll(100).values() for message in batch]
    return [Record(m.partition, m.key, m.value, tuple(m.headers), m.timestamp, m.offset) for m in messages]


class KafkaPython:
    def __init__(self, brokers: str) -> None:
        self._brokers = brokers

    def _consumer(self, **settings: Any) -> Any:
        return KafkaConsumer(
            bootstrap_servers=self._brokers, auto_offset_reset="earliest", fetch_max_wait_ms=100, **settings
        )

    def write(self, topic: str, records: Sequence[Record], compression: str = "none") -> list[int]:
        """Returns the offsets that were acknowledged. Every record needs a key or a value, and no null header."""
        codec = None if compression == "none" else compression
        producer = KafkaProducer(bootstrap_servers=self._brokers, compression_type=codec, linger_ms=5)
        try:
            sent = [producer.send(topic, r.value, r.key, list(r.headers), r.shard, r.timestamp) for r in records]
            return [one.get(PATIENCE).offset for one in sent]
        finally:
            producer.close()

    def read(self, topic: str, shards: int) -> list[Record]:
        """All records up to the shards' ends."""
        consumer, places = self._consumer(), [TopicPartition(topic, shard) for shard in range(shards)]
        records: list[Record] = []
        try:
            consumer.assign(places)
            count = sum(consumer.end_offsets(places).values())

            def has_all() -> bool:
                records.extend(_poll(consumer))
                return len(records) >= count

            until(f"kafka-python has read {count} records", has_all)
            return in_log_order(records)
        finally:
            consumer.close()

    def offsets_at(self, topic: str, times: Sequence[int]) -> list[int | None]:
        """The first offset of shard 0 at or after each time."""
        consumer, place = self._consumer(), TopicPartition(topic, 0)
        try:
            found = [consumer.offsets_for_times({place: time})[place] for time in times]
            return [one.offset if one else None for one in found]
        finally:
            consumer.close()

    def join(self, group: str, topic: str, assignor: str = "range") -> "KafkaPythonMember":
        consumer = self._consumer(
            group_id=group,
            heartbeat_interval_ms=200,
            auto_commit_interval_ms=100,
            partition_assignment_strategy=[ASSIGNORS[assignor]],
        )
        consumer.subscribe([topic])
        return KafkaPythonMember(consumer)


class KafkaPythonMember(PollingMember):
    """It commits by the client's own timer, and when it closes."""

    def __init__(self, consumer: Any) -> None:
        super().__init__()
        self._consumer = consumer
        self._thread.start()

    def _poll(self) -> None:
        self._records += _poll(self._consumer)
        shards = {place.partition for place in self._consumer.assignment()}
        self._revoked += self._shards - shards
        self._shards = shards

    def _leave(self) -> None:
        self._consumer.close()
