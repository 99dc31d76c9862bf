"""A real Kafka broker that is its own controller, on loopback."""

import socket
import subprocess
from pathlib import Path

from .jvm import LIGHT, java, properties
from .lab import run
from .waiting import PATIENCE, until


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


class Broker:
    def __init__(
        self, directory: Path, settings: dict[str, str] | None = None, options: tuple[str, ...] = LIGHT
    ) -> None:
        self.port, controller = free_port(), f"127.0.0.1:{free_port()}"
        self.address = f"127.0.0.1:{self.port}"
        directory.mkdir(parents=True)
        config = directory / "server.properties"
        defaults = {
            "process.roles": "broker,controller",
            "node.id": "1",
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://{controller}",
            "log.dirs": str(directory / "logs"),
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": "1",
            "offsets.topic.num.partitions": "1",
            "transaction.state.log.replication.factor": "1",
            "transaction.state.log.min.isr": "1",
            "transaction.state.log.num.partitions": "1",
            "share.coordinator.state.topic.replication.factor": "1",
            "share.coordinator.state.topic.min.isr": "1",
            "share.coordinator.state.topic.num.partitions": "1",
            "group.initial.rebalance.delay.ms": "0",
            "group.min.session.timeout.ms": "1000",
            "log.segment.delete.delay.ms": "0",
            "log.initial.task.delay.ms": "0",
            "log.cleaner.dedupe.buffer.size": "8388608",
            "broker.session.timeout.ms": "120000",
        }
        config.write_text(properties(defaults | (settings or {})))
        run(*java("kafka.tools.StorageTool", "format", "-t", "A" * 21 + "Q", "-c", str(config)))
        with (directory / "log").open("w") as log:
            command = java("kafka.Kafka", str(config), options=options)
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        try:
            until("Kafka listens", self._listens, 2 * PATIENCE)
        except BaseException:
            self.__exit__()
            raise

    def _listens(self) -> bool:
        if self.process.poll() is not None:
            raise RuntimeError("Kafka has ended")
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def __enter__(self) -> "Broker":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()
