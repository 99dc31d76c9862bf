"""Command lines for Kafka's programs and for ours in Java."""

import os

from . import ROOT

HOME = ROOT / "target/tools/kafka"
TOOLS = {
    "console-producer": "org.apache.kafka.tools.ConsoleProducer",
    "console-consumer": "org.apache.kafka.tools.consumer.ConsoleConsumer",
    "topics": "org.apache.kafka.tools.TopicCommand",
    "configs": "kafka.admin.ConfigCommand",
    "get-offsets": "org.apache.kafka.tools.GetOffsetShell",
    "consumer-groups": "org.apache.kafka.tools.consumer.group.ConsumerGroupCommand",
    "connect-standalone": "org.apache.kafka.connect.cli.ConnectStandalone",
}
# A short run is over before the optimizing compiler would pay for itself.
LIGHT = ("-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1")


def java(main: str, *arguments: str, options: tuple[str, ...] = LIGHT) -> list[str]:
    path = os.pathsep.join([str(HOME / "classes"), str(HOME / "lib/*")])
    return ["java", *options, "-XX:-UsePerfData", "-cp", path, main, *arguments]


def properties(settings: dict[str, str]) -> str:
    return "".join(f"{name}={value}\n" for name, value in settings.items())
