"""A lab of real nodes with Kafka listeners, and the command line against it."""

import json
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import ROOT
from .waiting import PATIENCE, until

BINARY = os.environ.get("TAILCAST_BIN", str(ROOT / "target/release/tailcast"))


def run(*command: str | Path, stdin: bytes = b"", seconds: float = PATIENCE) -> bytes:
    """Returns the output of a command that must succeed."""
    done = subprocess.run(command, input=stdin, capture_output=True, timeout=seconds, check=False)
    if done.returncode != 0:
        raise RuntimeError(f"{' '.join(map(str, command))} has failed: {done.stderr.decode()[-4000:]}")
    return done.stdout


@dataclass(frozen=True)
class Node:
    name: str
    cluster: str
    pid: int
    server: str
    kafka: str


class Lab:
    def __init__(self, directory: Path, *options: str) -> None:
        self.directory = directory
        self.script("up", "--kafka", "on", *options)

    def __enter__(self) -> "Lab":
        return self

    def __exit__(self, *_: object) -> None:
        self.script("down")

    def script(self, verb: str, *arguments: str) -> None:
        run(ROOT / "scripts/lab", verb, self.directory, *arguments, seconds=3 * PATIENCE)

    def nodes(self, cluster: str | None = None) -> list[Node]:
        listed = json.loads((self.directory / "lab.json").read_text())["nodes"]
        nodes = [Node(n["name"], n["cluster"], n["pid"], n["server"], n["kafka"]) for n in listed]
        return [node for node in nodes if cluster in (None, node.cluster)]

    def node_at(self, kafka: str) -> Node:
        return next(node for node in self.nodes() if node.kafka == kafka)

    def brokers(self, cluster: str = "a") -> str:
        return ",".join(node.kafka for node in self.nodes(cluster))

    def command(self, *arguments: str, cluster: str = "a") -> list[str]:
        servers = ",".join(node.server for node in self.nodes(cluster))
        admin = self.directory / "admin.pem"
        credential = ["--credential", str(admin)] if admin.exists() else []
        return [BINARY, *arguments, "--server", servers, *credential]

    def tailcast(self, *arguments: str, cluster: str = "a", stdin: bytes = b"") -> bytes:
        return run(*self.command(*arguments, cluster=cluster), stdin=stdin)

    def ask(self, *arguments: str, cluster: str = "a") -> Any:
        return json.loads(self.tailcast(*arguments, "--json", cluster=cluster))

    def create(self, stream: str, shards: int, *settings: str) -> None:
        self.tailcast("stream", "create", stream, "--shards", str(shards), *settings)

    def await_records(self, stream: str, count: int, cluster: str) -> None:
        def has_them() -> bool:
            try:
                shards = self.ask("stream", "show", stream, cluster=cluster)["shard_status"]
            except RuntimeError:
                return False
            return bool(shards) and sum(shard["records"] for shard in shards) >= count

        until(f"cluster {cluster} has {count} records of {stream}", has_them)
