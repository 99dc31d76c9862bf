"""Raw requests about brokers, topics and their settings."""

from typing import Any

from harness.records import numbered
from harness.schema import NO_ID, Fields
from harness.waiting import until

from .scene import MISSING, Scene, Topic, for_versions_of

TOPIC = 2
SETTINGS = {
    "retention.ms": "86400000",
    "retention.bytes": "1073741824",
    "segment.ms": "600000",
    "segment.bytes": "16777216",
    "compression.type": "zstd",
    "cleanup.policy": "delete",
}


def _configs(settings: dict[str, str], **more: Any) -> list[Fields]:
    return [{"Name": name, "Value": value, **more} for name, value in settings.items()]


def _values(scene: Scene, topic: str) -> dict[str, str]:
    asked = {"ResourceType": TOPIC, "ResourceName": topic, "ConfigurationKeys": list(SETTINGS)}
    (result,) = scene.call("DescribeConfigs", Resources=[asked])["Results"]
    return {config["Name"]: config["Value"] for config in result["Configs"]}


@for_versions_of("ApiVersions")
def api_versions(scene: Scene, version: int) -> None:
    answer = scene.call("ApiVersions", version, ClientSoftwareName="raw", ClientSoftwareVersion="1")
    scene.see("known", [answer["ErrorCode"], len(answer["ApiKeys"]) > 10])
    scene.connection.send("ApiVersions", 100 + version, ClientSoftwareName="raw", ClientSoftwareVersion="1")
    answer = scene.connection.receive(as_version=0)
    scene.see("of the future", [answer["ErrorCode"], 18 in [key["ApiKey"] for key in answer["ApiKeys"]]])
    scene.see("the connection stays", scene.call("ApiVersions", 0)["ErrorCode"])


@for_versions_of("Metadata")
def metadata(scene: Scene, version: int) -> None:
    topic = scene.topic(3)
    for label, name in {"known": topic.name, "unknown": MISSING.name, "bad name": "a b"}.items():
        scene.see_call(label, "Metadata", version, Topics=[{"Name": name}])
    scene.see_call("twice", "Metadata", version, Topics=[{"Name": topic.name}] * 2)
    everything = scene.call("Metadata", version, Topics=None if version else [])
    scene.see("among all", [one for one in everything["Topics"] if one["Name"] == topic.name])
    if version >= 1:
        scene.see_call("none", "Metadata", version, Topics=[])
    if version >= 12:
        scene.see_call("by id", "Metadata", version, Topics=[{"Name": None, "TopicId": topic.id}])
        scene.see_call("unknown id", "Metadata", version, Topics=[{"Name": None, "TopicId": MISSING.id}])


@for_versions_of("DescribeCluster")
def describe_cluster(scene: Scene, version: int) -> None:
    scene.see_call("as in the metadata", "Metadata", Topics=[])
    scene.see_call("brokers", "DescribeCluster", version)


@for_versions_of("CreateTopics")
def create_topics(scene: Scene, version: int) -> None:
    def wanted(**changes: Any) -> Fields:
        return {"Name": scene.fresh_name(), "NumPartitions": 2, "ReplicationFactor": 1, **changes}

    def create(label: str, *topics: Fields, **more: Any) -> None:
        answer = scene.call("CreateTopics", version, Topics=topics, **more)
        for made in answer["Topics"]:
            given = [config["Name"] for config in topics[0].get("Configs", [])]
            made["has an id"] = made.pop("TopicId", NO_ID) != NO_ID
            made["Configs"] = {c["Name"]: c["Value"] for c in made.get("Configs") or [] if c["Name"] in given}
        scene.see(label, answer)

    plain, tried = wanted(), wanted()
    create("plain", plain)
    create("again", plain)
    create("only validated", tried, validateOnly=True)
    scene.see_call("it is not there", "Metadata", Topics=[{"Name": tried["Name"]}])
    create("defaults", wanted(NumPartitions=-1, ReplicationFactor=-1))
    create("twice in one request", tried, tried)
    create("no partitions", wanted(NumPartitions=0))
    create("no replicas", wanted(ReplicationFactor=0))
    create("more replicas than brokers", wanted(ReplicationFactor=3))
    create("bad name", wanted(Name="a b"))
    create("name that begins with a dash", wanted(Name=f"-{scene.name}"))
    create("name of 249 characters", wanted(Name=f"{scene.name}-".ljust(249, "x")))
    create("settings", wanted(Configs=_configs(SETTINGS)))
    create("unknown setting", wanted(Configs=_configs({"no.such": "1"})))
    create("bad value", wanted(Configs=_configs({"retention.ms": "soon"})))
    create("compaction", wanted(Configs=_configs({"cleanup.policy": "compact"})))


@for_versions_of("DeleteTopics")
def delete_topics(scene: Scene, version: int) -> None:
    def delete(label: str, name: str) -> None:
        scene.see_call(label, "DeleteTopics", version, TopicNames=[name], Topics=[{"Name": name}], TimeoutMs=30000)

    topic, group = scene.topic(), scene.fresh_name()
    scene.fill(topic, numbered(range(3), 1))
    place = {"PartitionIndex": 0, "CommittedOffset": 2}
    scene.call("OffsetCommit", GroupId=group, Topics=[topic.fields(Partitions=[place])])
    delete("known", topic.name)
    delete("again", topic.name)
    until("the topic is gone", lambda: scene.call("Metadata", Topics=[{"Name": topic.name}])["Topics"][0]["ErrorCode"])
    scene.call("CreateTopics", Topics=[{"Name": topic.name, "NumPartitions": 1, "ReplicationFactor": 1}])
    again = scene.await_topic(topic.name, 1)
    scene.see("made again", [again.id != topic.id, scene.log(again)])
    asked = [again.fields(PartitionIndexes=[0])]
    scene.see_call("old positions", "OffsetFetch", 5, GroupId=group, Topics=asked)
    if version >= 6:
        for label, which in {"by id": again, "unknown id": MISSING}.items():
            by_id = [{"Name": None, "TopicId": which.id}]
            scene.see_call(label, "DeleteTopics", version, Topics=by_id, TimeoutMs=30000)


@for_versions_of("DescribeConfigs")
def describe_configs(scene: Scene, version: int) -> None:
    topic = scene.topic(1, SETTINGS)
    for label, which in {"set": topic, "unknown topic": MISSING, "bad name": Topic("a b", b"")}.items():
        asked = {"ResourceType": TOPIC, "ResourceName": which.name, "ConfigurationKeys": [*SETTINGS, "no.such"]}
        scene.see_call(label, "DescribeConfigs", version, Resources=[asked])
    scene.see("defaults", _values(scene, scene.topic().name))


def _alter(scene: Scene, api: str, version: int, label: str, name: str, configs: list[Fields], **more: Any) -> None:
    resource = {"ResourceType": TOPIC, "ResourceName": name, "Configs": configs}
    scene.see_call(label, api, version, Resources=[resource], **more)


def _await_value(scene: Scene, topic: Topic, name: str, is_right: Any) -> None:
    until(f"{name} has changed", lambda: is_right(_values(scene, topic.name)[name]))


@for_versions_of("IncrementalAlterConfigs")
def alter_some_configs(scene: Scene, version: int) -> None:
    topic, api = scene.topic(1, SETTINGS), "IncrementalAlterConfigs"
    _alter(scene, api, version, "only validated", topic.name, _configs({"segment.ms": "7000"}), ValidateOnly=True)
    _alter(scene, api, version, "unknown setting", topic.name, _configs({"no.such": "1"}))
    _alter(scene, api, version, "bad value", topic.name, _configs({"retention.ms": "soon"}))
    _alter(scene, api, version, "unknown topic", MISSING.name, _configs({"retention.ms": "1000"}))
    _alter(scene, api, version, "set", topic.name, _configs({"retention.ms": "-1"}))
    _alter(scene, api, version, "delete", topic.name, _configs({"retention.bytes": ""}, ConfigOperation=1))
    _await_value(scene, topic, "retention.bytes", lambda value: value == "-1")
    scene.see("values", _values(scene, topic.name))


@for_versions_of("AlterConfigs")
def alter_all_configs(scene: Scene, version: int) -> None:
    topic, kept = scene.topic(1, SETTINGS), {k: v for k, v in SETTINGS.items() if k != "retention.bytes"}
    _alter(scene, "AlterConfigs", version, "unknown setting", topic.name, _configs({"no.such": "1"}))
    _alter(scene, "AlterConfigs", version, "set", topic.name, _configs(kept | {"retention.ms": "7200000"}))
    _await_value(scene, topic, "retention.ms", lambda value: value == "7200000")
    scene.see("values", _values(scene, topic.name))
