"""Tailcast's own command line as a client."""

import base64
import json
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

from .lab import Lab
from .members import PrintingReader
from .records import Record, in_log_order


def _text(data: bytes | None) -> str | None:
    return None if data is None else base64.b64encode(data).decode()


def _bytes(fields: dict[str, Any], name: str) -> bytes | None:
    if (text := fields.get(name)) is None:
        return None
    return base64.b64decode(text) if fields.get("encoding") == "base64" else str(text).encode()


def _line(record: Record) -> bytes:
    fields = {"shard": record.shard, "key": _text(record.key), "value": _text(record.value), "encoding": "base64"}
    if record.timestamp is not None:
        fields["timestamp"] = record.timestamp
    headers = [{"name": name, "value": _text(value), "encoding": "base64"} for name, value in record.headers]
    return json.dumps(fields | ({"headers": headers} if headers else {})).encode() + b"\n"


def _record(line: bytes) -> Record:
    """A record without a timestamp of its producer has the source's time, as it has for Kafka clients."""
    fields = json.loads(line)
    time = datetime.fromisoformat(fields.get("timestamp", fields["time"]))
    timestamp = (time - datetime.fromtimestamp(0, UTC)) // timedelta(milliseconds=1)
    headers = tuple((header["name"], _bytes(header, "value")) for header in fields.get("headers", ()))
    key, value = _bytes(fields, "key"), _bytes(fields, "value")
    return Record(fields["shard"], key, value, headers, timestamp, fields["sequence"])


class Native:
    def __init__(self, lab: Lab, cluster: str = "a") -> None:
        self._lab, self._cluster = lab, cluster

    def write(self, stream: str, records: Sequence[Record]) -> None:
        arguments = ("produce", stream, "--format", "json", "--keep-shards")
        self._lab.tailcast(*arguments, cluster=self._cluster, stdin=b"".join(map(_line, records)))

    def read(self, stream: str, shards: int) -> list[Record]:
        """All records up to the shards' ends."""
        arguments = ("consume", stream, "--format", "json", "--from", "start", "--no-follow", "--no-failover")
        lines = self._lab.tailcast(*arguments, cluster=self._cluster).splitlines()
        records = in_log_order(map(_record, lines))
        assert all(record.shard < shards for record in records)
        return records

    def join(self, group: str, stream: str) -> PrintingReader:
        arguments = ("consume", stream, "--group", group, "--format", "json", "--from", "start")
        return PrintingReader(self._lab.command(*arguments, cluster=self._cluster), _record)
