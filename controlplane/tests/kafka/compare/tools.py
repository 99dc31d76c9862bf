"""Kafka's own command-line tools. What they print is compared, without the brokers' own names and ids."""

import re
import subprocess

from harness.confluent import Confluent
from harness.java import Java
from harness.jvm import TOOLS, java
from harness.members import await_values
from harness.records import BASE_TIME, numbered
from harness.waiting import PATIENCE, until

from .scene import Scene, for_each

# Ids of topics, brokers and members, the addresses, and the Java client's count of its consumers.
OWN = re.compile(
    r"(?<=TopicId: )\S+|(?<=Leader: )\d+|(?<=Replicas: )\d+|(?<=Isr: )\d+|/?127\.[\d.:]+( +\(\d+\))?"
    r"|(?<!\S)consumer-\S+"
)
COMPLAINT = re.compile(r"\s*(Error|at |Caused|\.\.\.|[\w.]+Exception|\* Group)")


def _run(scene: Scene, label: str, tool: str, arguments: str, stdin: str = "", only: str = "") -> None:
    """Sees the exit status, the lines that have `only`, and of complaints only the names of the exceptions."""
    command = java(TOOLS[tool], "--bootstrap-server", scene.address, *arguments.split())
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=2 * PATIENCE, check=False)
    lines = [line for line in done.stdout.splitlines() if line.strip() and only in line]
    plain = [" ".join(OWN.sub("*", line).split()) for line in lines if not COMPLAINT.match(line)]
    errors = set(re.findall(r"common\.errors\.(\w+)", done.stdout + done.stderr))
    outcome = {"status": done.returncode, "complains": len(plain) < len(lines), "errors": sorted(errors)}
    scene.see(label, outcome | {"lines": sorted(plain)})


@for_each("console")
def console_tools(scene: Scene, _: str) -> None:
    topic, group = scene.topic(2).name, scene.fresh_name()
    parsing = " ".join(f"--reader-property {p}" for p in ("parse.key=true", "parse.headers=true", "null.marker=-"))
    lines = "a:1,b:2\tk1\tone\na:-\tk2\t-\n-\tk3\tthree\n-\tk1\tfour\n"
    _run(scene, "produce", "console-producer", f"--topic {topic} {parsing}", lines)
    _run(scene, "produce with gzip", "console-producer", f"--topic {topic} --compression-codec gzip {parsing}", lines)
    printing = " ".join(f"--formatter-property print.{what}=true" for what in ("key", "headers", "partition", "offset"))
    reading = f"--topic {topic} {printing} --timeout-ms 30000"
    _run(scene, "consume", "console-consumer", f"{reading} --group {group} --from-beginning --max-messages 8")
    scene.see("committed", Confluent(scene.address).committed(group, topic, 2))
    _run(scene, "consume a partition", "console-consumer", f"{reading} --partition 1 --offset 1 --max-messages 1")


@for_each("topics")
def topics_tool(scene: Scene, _: str) -> None:
    name = scene.fresh_name()
    _run(scene, "create", "topics", f"--create --topic {name} --partitions 3 --config retention.ms=86400000")
    scene.await_topic(name, 3)
    _run(scene, "create again", "topics", f"--create --topic {name}")
    _run(scene, "list", "topics", "--list", only=name)
    _run(scene, "describe", "topics", f"--describe --topic {name}")
    _run(scene, "add partitions", "topics", f"--alter --topic {name} --partitions 4")
    _run(scene, "delete", "topics", f"--delete --topic {name}")
    until("the topic is gone", lambda: scene.call("Metadata", Topics=[{"Name": name}])["Topics"][0]["ErrorCode"])
    _run(scene, "describe what is gone", "topics", f"--describe --topic {name}")


@for_each("configs")
def configs_tool(scene: Scene, _: str) -> None:
    entity = f"--entity-type topics --entity-name {scene.topic().name}"
    _run(scene, "add", "configs", f"{entity} --alter --add-config retention.ms=7200000,retention.bytes=1000000000")
    _run(scene, "delete", "configs", f"{entity} --alter --delete-config retention.bytes")
    _run(scene, "add an unknown one", "configs", f"{entity} --alter --add-config no.such=1")
    _run(scene, "describe", "configs", f"{entity} --describe")


@for_each("get-offsets")
def get_offsets_tool(scene: Scene, _: str) -> None:
    topic = scene.topic(2)
    scene.fill(topic, numbered(range(9), 2))
    for label, time in {"latest": "latest", "earliest": "earliest", "highest": -3, "a time": BASE_TIME + 4}.items():
        _run(scene, label, "get-offsets", f"--topic {topic.name} --time {time}")


@for_each("consumer-groups")
def consumer_groups_tool(scene: Scene, _: str) -> None:
    topic, group, records = scene.topic(2), scene.fresh_name(), numbered(range(20), 2)
    scene.fill(topic, records)
    member = Java(scene.jvm, scene.address).join(group, topic.name)
    scene.callback(member.close)
    await_values([member], records)
    until("all is committed", lambda: Confluent(scene.address).committed(group, topic.name, 2) == [10, 10])

    def run(label: str, arguments: str) -> None:
        _run(scene, label, "consumer-groups", f"--group {group} {arguments}")

    _run(scene, "list", "consumer-groups", "--list --state", only=group)
    run("describe", "--describe")
    run("members", "--describe --members --verbose")
    run("state", "--describe --state")
    run("delete with a member", "--delete")
    member.close()
    run("shift", f"--reset-offsets --topic {topic.name} --shift-by -3 --execute")
    run("lag", "--describe")
    run("reset", "--reset-offsets --all-topics --to-earliest --execute")
    run("delete positions", f"--delete-offsets --topic {topic.name}:0")
    run("delete", "--delete")
    run("describe what is gone", "--describe")
