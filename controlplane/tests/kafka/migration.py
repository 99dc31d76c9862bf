"""Moves a live topic from a real Kafka broker, by the commands of docs/kafka-migration.md as they stand there.

Usage: python migration.py DIRECTORY
"""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

from confluent_kafka import TopicPartition
from harness import ROOT
from harness.broker import Broker
from harness.confluent import Confluent
from harness.java import Java, Jvm
from harness.jvm import TOOLS, java
from harness.lab import Lab
from harness.members import await_values
from harness.records import Record, in_log_order, numbered
from harness.waiting import PATIENCE, until

TOPIC, SHARDS = "orders", 3
# Retention has dropped so many records of each partition, so that the offsets cannot stay.
DROPPED = (10, 0, 25)


class Page:
    """One shell, which runs the code of the page's sections."""

    def __init__(self, directory: Path, kafka: str, tailcast: str) -> None:
        (directory / "bin").mkdir(parents=True)
        for tool, main in TOOLS.items():
            script = directory / "bin" / f"{'' if tool.startswith('connect') else 'kafka-'}{tool}.sh"
            script.write_text(f'#!/bin/sh\nexec {shlex.join(java(main))} "$@"\n')
            script.chmod(0o755)
        variables = {"PATH": f"{directory}/bin:{os.environ['PATH']}", "KAFKA": kafka, "TAILCAST": tailcast}
        self._directory, self._text = directory, (ROOT / "docs/kafka-migration.md").read_text()
        with (directory / "log").open("w") as log:
            self._shell = subprocess.Popen(
                ["bash", "-eu", "-o", "pipefail"],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                text=True,
                cwd=directory,
                env=os.environ | variables,
                start_new_session=True,
            )

    def follow(self, heading: str) -> None:
        section = re.split(r"^#+ ", self._text.split(f" {heading}\n")[1], flags=re.MULTILINE)[0]
        blocks = re.findall(r"^```sh\n(.*?)^```", section, re.MULTILINE | re.DOTALL)
        assert blocks and self._shell.stdin
        print(f"== {heading}", flush=True)
        done = self._directory / "done"
        self._shell.stdin.write(f"{{\n{''.join(blocks)}}} </dev/null\ntouch done\n")
        self._shell.stdin.flush()
        until(f"'{heading}' is done", lambda: done.exists() or self._shell.poll() is not None, 5 * PATIENCE)
        assert done.exists(), f"a command of '{heading}' has failed; see {self._directory}/log"
        done.unlink()

    def close(self) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._shell.pid, signal.SIGKILL)
        self._shell.wait()


def without_offsets(records: list[Record]) -> list[Record]:
    return [replace(record, offset=None) for record in in_log_order(records)]


def migrate(page: Page, kafka: str, tailcast: str, jvm: Jvm) -> None:
    old, new, admin = Java(jvm, kafka), Java(jvm, tailcast), Confluent(kafka).admin()
    # The first 300 are an hour old, and the others are stamped as they will be sent.
    now = int(time.time() * 1000)
    records = [
        replace(r, headers=(("trace", r.key),), timestamp=r.timestamp if n < 300 else now + 10 * (n - 300))
        for n, r in enumerate(numbered(range(90_000), SHARDS))
    ]
    old.write(TOPIC, records[:300])
    cuts = admin.delete_records([TopicPartition(TOPIC, shard, count) for shard, count in enumerate(DROPPED)])
    for cut in cuts.values():
        cut.result()
    writer = old.start_writing(TOPIC, records[300:], "lz4", per_second=100)
    groups = {name: old.join(name, TOPIC) for name in ("billing", "audit")}

    page.follow("Create the stream")
    page.follow("Start the mirror")
    for member in groups.values():
        member.close()
    read_before = {name: member.records() for name, member in groups.items()}
    assert all(read_before.values())
    page.follow("Move a group")
    page.follow("Move a group by time")
    groups = {name: new.join(name, TOPIC) for name in groups}

    writer.stop()
    sent = 300 + len(writer.finish())
    page.follow("Move the producers")
    new.write(TOPIC, records[sent : sent + 300])

    kept = [r for n, r in enumerate(records[: sent + 300]) if n // SHARDS >= DROPPED[r.shard]]
    assert without_offsets(new.read(TOPIC, SHARDS)) == in_log_order(kept), "the stream is not the topic"
    for name, member in groups.items():
        read = without_offsets(read_before[name] + await_values([member], kept[-300:]))
        member.close()
        assert set(read) == set(kept), f"group {name} has missed records"
        assert name != "billing" or read == in_log_order(kept), "the shifted group has read records twice"
        print(f"Group {name} read {len(read_before[name])} records from Kafka, and {len(read) - len(kept)} twice")
    print(f"The stream has the topic's {len(kept)} records, once and in order, with headers and timestamps")


def main() -> None:
    directory = Path(sys.argv[1])
    with Broker(directory / "kafka") as broker, Lab(directory / "lab", "--clusters", "a") as lab, Jvm() as jvm:
        Confluent(broker.address).create(TOPIC, SHARDS)
        with contextlib.closing(Page(directory / "page", broker.address, lab.brokers())) as page:
            migrate(page, broker.address, lab.brokers(), jvm)


if __name__ == "__main__":
    main()
