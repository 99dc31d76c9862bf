"""Seeded work by real clients."""

import random
from dataclasses import replace
from typing import Any

from harness.confluent import Confluent
from harness.java import Java
from harness.kafka_python import KafkaPython
from harness.kcat import Kcat
from harness.members import await_shares, await_values
from harness.records import BASE_TIME, COMPRESSIONS, numbered, varied
from kafka import KafkaAdminClient

from .scene import Scene, for_each

LIBRARIES = ("java", "confluent-kafka", "kafka-python")
ASSIGNORS = ("range", "roundrobin", "cooperative-sticky")


def _clients(scene: Scene) -> dict[str, Any]:
    return {
        "java": Java(scene.jvm, scene.address),
        "confluent-kafka": Confluent(scene.address),
        "kafka-python": KafkaPython(scene.address),
        "kcat": Kcat(scene.address),
    }


@for_each(*((writer, compression) for writer in LIBRARIES for compression in COMPRESSIONS))
def write_and_read(scene: Scene, case: tuple[str, str]) -> None:
    writer, compression = case
    draw, clients = random.Random(str(case)), _clients(scene)
    shards = draw.randint(1, 5)
    topic, records = scene.topic(shards).name, varied(draw.getrandbits(32), 2000, shards)
    if writer == "kafka-python":
        # It refuses to send these.
        records = [r for r in records if (r.key, r.value) != (None, None)]
        records = [replace(r, headers=tuple(h for h in r.headers if h[1] is not None)) for r in records]
    scene.see("acknowledged", clients[writer].write(topic, records, compression))
    times = [BASE_TIME + draw.randint(-100, 21_000) for _ in range(5)]
    for name, client in clients.items():
        scene.see(f"read by {name}", client.read(topic, shards))
        scene.see(f"times by {name}", client.offsets_at(topic, times))


@for_each(*((library, assignor) for library in LIBRARIES for assignor in ASSIGNORS))
def members_come_and_go(scene: Scene, case: tuple[str, str]) -> None:
    library, assignor = case
    draw, clients = random.Random(str(case)), _clients(scene)
    topic, group = scene.topic(6).name, scene.fresh_name()
    present: list[Any] = []
    everyone: list[Any] = []
    for step in range(6):
        if len(present) < 2 or (len(present) < 3 and draw.random() < 0.6):
            present.append(clients[library].join(group, topic, assignor))
            everyone.append(present[-1])
            scene.callback(present[-1].close)
        else:
            present.pop(draw.randrange(len(present))).close()
        await_shares(present, 6)
        records = numbered(range(60 * step, 60 * step + 60), 6)
        clients["java"].write(topic, records)
        await_values(everyone, records)
        scene.see(f"shares at step {step}", sorted(len(member.shards()) for member in present))
    for member in present:
        member.close()
    scene.see("read", sorted((r.shard, r.offset) for member in everyone for r in member.records()))
    scene.see("committed", clients["confluent-kafka"].committed(group, topic, 6))


@for_each("kafka-python")
def administer(scene: Scene, _: str) -> None:
    admin, name = KafkaAdminClient(bootstrap_servers=scene.address), scene.fresh_name()
    scene.callback(admin.close)
    admin.create_topics({name: {"num_partitions": 2, "replication_factor": 1}})
    scene.await_topic(name, 2)
    scene.see("listed", name in admin.list_topics())
    scene.see("partitions", len(admin.describe_topics([name])[0]["partitions"]))
    scene.see("brokers", len(admin.describe_cluster()["brokers"]))
    Confluent(scene.address).commit(name, name, [4, 5])
    scene.see("groups", [group for group in admin.list_groups() if group["group_id"] == name])
    scene.see("positions", sorted(str(one) for one in admin.list_group_offsets(name)[name].items()))
    scene.see("group deleted", str(admin.delete_groups([name])))
    scene.see("topic deleted", [one["error_code"] for one in admin.delete_topics([name])["topics"]])
