"""The command kcat, which has an older librdkafka."""

import io
import subprocess
from collections.abc import Sequence
from dataclasses import replace

from .lab import run
from .members import PrintingReader
from .records import Headers, Record, in_log_order
from .waiting import PATIENCE


def _headers(line: bytes) -> Headers:
    pairs = (pair.split(b"=", 1) for pair in line.rstrip(b"\n").split(b",") if pair)
    return tuple((name.decode(), None if value == b"NULL" else value) for name, value in pairs)


class Kcat:
    def __init__(self, brokers: str, settings: dict[str, str] | None = None) -> None:
        self._command = ["kcat", "-b", brokers, "-X", "check.crcs=true", "-X", "fetch.wait.max.ms=100"]
        for name, value in (settings or {}).items():
            self._command += ["-X", f"{name}={value}"]

    def attempt(self, *arguments: str, stdin: bytes = b"") -> subprocess.CompletedProcess[bytes]:
        command = [*self._command, *arguments]
        return subprocess.run(command, input=stdin, capture_output=True, timeout=PATIENCE, check=False)

    def read(self, topic: str, shards: int) -> list[Record]:
        """All records up to the shards' ends. Headers must be text without commas."""
        layout = r"%p %o %T %K %S\n%h\n%k%s"
        output = io.BytesIO(run(*self._command, "-C", "-t", topic, "-o", "beginning", "-eq", "-f", layout))
        records = []
        while line := output.readline():
            shard, offset, timestamp, *lengths = map(int, line.split())
            assert shard < shards
            record = Record(shard, None, None, _headers(output.readline()), timestamp, offset)
            key, value = (None if length < 0 else output.read(length) for length in lengths)
            records.append(replace(record, key=key, value=value))
        return in_log_order(records)

    def offsets_at(self, topic: str, times: Sequence[int]) -> list[int | None]:
        """The first offset of shard 0 at or after each time."""
        found = [int(run(*self._command, "-Q", "-t", f"{topic}:0:{time}").split()[-1]) for time in times]
        return [offset if offset >= 0 else None for offset in found]

    def join(self, group: str, topic: str, session_ms: int = 30000) -> PrintingReader:
        """Values must be text without spaces."""

        def parse(line: bytes) -> Record:
            shard, offset, value = line.split()
            return Record(int(shard), None, value, offset=int(offset))

        settings = ("auto.offset.reset=earliest", "heartbeat.interval.ms=200", "auto.commit.interval.ms=100")
        flags = [word for setting in (*settings, f"session.timeout.ms={session_ms}") for word in ("-X", setting)]
        return PrintingReader([*self._command, *flags, "-quf", r"%p %o %s\n", "-G", group, topic], parse)
