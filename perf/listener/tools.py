"""Kafka's own performance tools. Each rate comes from what they print."""

import base64
import itertools
import random
import re
import subprocess
from datetime import datetime
from pathlib import Path

from harness.jvm import java, properties

RECORD_BYTES = 1000
QUIET = {"enable.metrics.push": "false", "metric.reporters": ""}


def jvm_options(heap_mib: int) -> tuple[str, ...]:
    """The parallel collector costs the least processor time."""
    return (f"-Xms{heap_mib}m", f"-Xmx{heap_mib}m", "-XX:+UseParallelGC")


class Tools:
    def __init__(self, directory: Path) -> None:
        self._directory, self._groups = directory, itertools.count()
        # Without a file the tool draws every byte of every record, and is itself the limit.
        draw = random.Random(1)
        lines = (base64.b64encode(draw.randbytes(RECORD_BYTES))[:RECORD_BYTES] for _ in range(1000))
        (directory / "payloads").write_bytes(b"\n".join(lines))
        (directory / "consumer").write_text(properties(QUIET | {"max.poll.records": "100000"}))
        command = java("PerfTools", options=(*jvm_options(2048), "-XX:+AlwaysPreTouch"))
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=directory)

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()

    def _run(self, commands: list[str]) -> str:
        assert self._process.stdin and self._process.stdout
        print(";".join(commands), file=self._process.stdin, flush=True)
        return "".join(itertools.takewhile(lambda line: line != "done\n", self._process.stdout))

    def produce(self, broker: str, topic: str, producers: int, each: int, settings: dict[str, str]) -> float:
        """Returns records a second, over the time of the slowest producer."""
        settings = {"bootstrap.servers": broker, "acks": "all"} | QUIET | settings
        (self._directory / "producer").write_text(properties(settings))
        flags = f"--num-records {each} --throughput -1 --payload-file payloads --command-config producer"
        output = self._run([f"produce --topic {topic} {flags}"] * producers)
        totals = re.findall(r"(\d+) records sent, ([\d.]+) records/sec .* 99.9th", output)
        if [int(sent) for sent, _ in totals] != [each] * producers:
            raise RuntimeError(f"not every record was acknowledged:\n{output}")
        return producers * min(float(rate) for _, rate in totals)

    def consume(self, broker: str, topic: str, consumers: int, each: int, fetch_bytes: int) -> float:
        """Each has a group of its own. Returns records a second, from the first start to the last end."""
        flags = f"--num-records {each} --fetch-size {fetch_bytes} --socket-buffer-size -1 --timeout 60000"
        command = f"consume --bootstrap-server {broker} --topic {topic} {flags} --command-config consumer"
        output = self._run([f"{command} --hide-header --group g{next(self._groups)}" for _ in range(consumers)])
        totals = re.findall(r"([\d-]+ [\d:]+), ([\d-]+ [\d:]+), [\d.]+, [\d.]+, (\d+),", output)
        if [int(read) for _, _, read in totals] != [each] * consumers:
            raise RuntimeError(f"not every consumer has read {each} records:\n{output}")
        times = [datetime.strptime(f"{text}Z", "%Y-%m-%d %H:%M:%S:%f%z") for one in totals for text in one[:2]]
        return consumers * each / (max(times) - min(times)).total_seconds()
