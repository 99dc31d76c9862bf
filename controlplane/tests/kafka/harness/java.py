"""Kafka's own Java client. One JVM serves many calls, because starting it takes longer than most of them."""

import base64
import itertools
import json
import subprocess
import threading
from collections.abc import Sequence
from typing import Any

from .jvm import java
from .records import Record, in_log_order

ASSIGNORS = {
    "range": "RangeAssignor",
    "roundrobin": "RoundRobinAssignor",
    "cooperative-sticky": "CooperativeStickyAssignor",
}


class JavaError(Exception):
    """Its text begins with the name of the exception at the root of the failure."""


class Jvm:
    """The program JavaClient, whose every call has a time limit."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(java("JavaClient"), stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._lock = threading.Lock()
        self.names = itertools.count()

    def __enter__(self) -> "Jvm":
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.communicate()

    def call(self, verb: str, **arguments: Any) -> Any:
        assert self._process.stdin and self._process.stdout
        with self._lock:
            self._process.stdin.write(json.dumps({"verb": verb, **arguments}).encode() + b"\n")
            self._process.stdin.flush()
            answer = json.loads(self._process.stdout.readline())
        if "error" in answer:
            raise JavaError(answer["error"])
        return answer["result"]


def _text(data: bytes | None) -> str | None:
    return None if data is None else base64.b64encode(data).decode()


def _bytes(text: str | None) -> bytes | None:
    return None if text is None else base64.b64decode(text)


def _encode(record: Record) -> dict[str, Any]:
    headers = [{"name": name, "value": _text(value)} for name, value in record.headers]
    return vars(record) | {"key": _text(record.key), "value": _text(record.value), "headers": headers}


def _decode(fields: dict[str, Any]) -> Record:
    headers = tuple((header["name"], _bytes(header["value"])) for header in fields["headers"])
    key, value = _bytes(fields["key"]), _bytes(fields["value"])
    return Record(fields["shard"], key, value, headers, fields["timestamp"], fields["offset"])


class Java:
    def __init__(self, jvm: Jvm, brokers: str, settings: dict[str, str] | None = None) -> None:
        self._jvm = jvm
        self._settings = {"bootstrap.servers": brokers, **(settings or {})}

    def write(self, topic: str, records: Sequence[Record], compression: str = "none") -> list[int]:
        """Returns the offsets that were acknowledged."""
        return self.start_writing(topic, records, compression).finish()

    def start_writing(
        self, topic: str, records: Sequence[Record], compression: str = "none", per_second: int = 0
    ) -> "JavaWriter":
        name, settings = next(self._jvm.names), self._settings | {"compression.type": compression}
        rows = [_encode(record) for record in records]
        self._jvm.call("write", name=name, settings=settings, topic=topic, records=rows, perSecond=per_second)
        return JavaWriter(self._jvm, name)

    def read(self, topic: str, shards: int) -> list[Record]:
        """All records up to the shards' ends."""
        rows = self._jvm.call("read", settings=self._settings, topic=topic, shards=shards)
        return in_log_order(map(_decode, rows))

    def offsets_at(self, topic: str, times: Sequence[int]) -> list[int | None]:
        """The first offset of shard 0 at or after each time."""
        return list(self._jvm.call("offsets", settings=self._settings, topic=topic, times=list(times)))

    def begin_transactions(self) -> None:
        self._jvm.call("transact", settings=self._settings | {"transactional.id": "transfers"})

    def join(self, group: str, topic: str, assignor: str = "range", instance: str | None = None) -> "JavaMember":
        settings = {
            "group.id": group,
            "partition.assignment.strategy": f"org.apache.kafka.clients.consumer.{ASSIGNORS[assignor]}",
            "heartbeat.interval.ms": "200",
            "session.timeout.ms": "30000",
        }
        static = {"group.instance.id": instance} if instance else {}
        name = next(self._jvm.names)
        self._jvm.call("join", name=name, settings=self._settings | settings | static, topic=topic)
        return JavaMember(self._jvm, name)


class JavaWriter:
    """An idempotent producer that runs in the background."""

    def __init__(self, jvm: Jvm, name: int) -> None:
        self._jvm, self._name = jvm, name

    def acknowledged(self) -> int:
        return int(self._jvm.call("acknowledged", name=self._name))

    def stop(self) -> None:
        """It sends no further record."""
        self._jvm.call("stop", name=self._name)

    def finish(self) -> list[int]:
        """Returns the offset of each record that it has sent."""
        return list(self._jvm.call("finish", name=self._name))


class JavaMember:
    def __init__(self, jvm: Jvm, name: int) -> None:
        self._jvm, self._name = jvm, name
        self._records: list[Record] = []

    def _state(self) -> Any:
        state = self._jvm.call("state", name=self._name)
        self._records += map(_decode, state["fresh"])
        return state

    def records(self) -> list[Record]:
        self._state()
        return list(self._records)

    def shards(self) -> set[int]:
        return set(self._state()["shards"])

    def revoked(self) -> list[int]:
        return list(self._state()["revoked"])

    def close(self) -> None:
        self._jvm.call("leave", name=self._name)
