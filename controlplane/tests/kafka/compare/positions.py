"""Raw requests that commit, fetch and delete the positions of groups."""

from typing import Any

from harness.records import numbered
from harness.schema import Fields

from .members import pair
from .scene import MISSING, Scene, Topic, for_versions_of


def _places(topic: Topic, offsets: dict[int, int], **more: Any) -> list[Fields]:
    places = [{"PartitionIndex": at, "CommittedOffset": offset, **more} for at, offset in offsets.items()]
    return [topic.fields(Partitions=places)]


def _asking(group: str, topic: Topic | None, *shards: int) -> Fields:
    asked = {"GroupId": group, "Topics": [topic.fields(PartitionIndexes=shards)] if topic else None}
    return asked | {"Groups": [asked]}


@for_versions_of("OffsetCommit")
def commit(scene: Scene, version: int) -> None:
    topic, (a, b) = scene.topic(2), pair(scene)
    scene.fill(topic, numbered(range(40), 2))

    def attempt(label: str, places: list[Fields], **changes: Any) -> None:
        scene.see_call(label, "OffsetCommit", version, **a.fields(Topics=places, **changes))
        scene.see_call(f"after {label}", "OffsetFetch", **_asking(a.group, topic, 0, 1))

    attempt("a generation of no group", _places(topic, {0: 1}), GenerationIdOrMemberEpoch=3, MemberId="x")
    attempt("without members", _places(topic, {0: 2, 1: 3}, CommittedMetadata="note"))
    attempt("null note", _places(topic, {0: 3}, CommittedMetadata=None))
    attempt("long note", _places(topic, {0: 4}, CommittedMetadata="x" * 4097))
    attempt("epoch", _places(topic, {0: 5}, CommittedLeaderEpoch=0))
    attempt("beyond the end", _places(topic, {0: 1000}))
    attempt("offset of -1", _places(topic, {0: -1}))
    attempt("unknown topic", _places(MISSING, {0: 6}))
    attempt("one unknown partition", _places(topic, {0: 7, 2: 7}))
    a.join()
    attempt("before the assignment", _places(topic, {0: 8}))
    a.sync(a)
    attempt("a member", _places(topic, {0: 9}))
    attempt("an outsider", _places(topic, {0: 10}), GenerationIdOrMemberEpoch=-1, MemberId="")
    attempt("unknown member", _places(topic, {0: 11}), MemberId="stranger")
    attempt("other generation", _places(topic, {0: 12}), GenerationIdOrMemberEpoch=9)
    b.begin_join()
    a.await_rebalance()
    attempt("in a rebalance", _places(topic, {0: 13}))


@for_versions_of("OffsetFetch")
def fetch_positions(scene: Scene, version: int) -> None:
    topic, group = scene.topic(3), scene.fresh_name()
    scene.see_call("unknown group", "OffsetFetch", version, **_asking(group, topic, 0))
    scene.call("OffsetCommit", GroupId=group, Topics=_places(topic, {0: 5, 2: 0}, CommittedMetadata="größe"))
    scene.see_call("some", "OffsetFetch", version, **_asking(group, topic, 0, 1, 2, 3))
    scene.see_call("stable", "OffsetFetch", version, RequireStable=True, **_asking(group, topic, 0))
    scene.see_call("unknown topic", "OffsetFetch", version, **_asking(group, MISSING, 0))
    if version >= 2:
        scene.see_call("all", "OffsetFetch", version, **_asking(group, None))
    if version >= 8:
        groups = [_asking(name, None) for name in (group, "none")]
        scene.see_call("two groups", "OffsetFetch", version, Groups=groups)


@for_versions_of("DeleteGroups")
def delete_groups(scene: Scene, version: int) -> None:
    topic, (a, _) = scene.topic(), pair(scene)
    scene.call("OffsetCommit", **a.settle_alone().fields(Topics=_places(topic, {0: 5})))
    scene.see_call("with a member, and unknown", "DeleteGroups", version, GroupsNames=[a.group, "none"])
    scene.call("LeaveGroup", **a.fields())
    scene.see_call("empty", "DeleteGroups", version, GroupsNames=[a.group])
    scene.see_call("again", "DeleteGroups", version, GroupsNames=[a.group])
    scene.see_call("its positions", "OffsetFetch", **_asking(a.group, topic, 0))


@for_versions_of("OffsetDelete")
def delete_positions(scene: Scene, version: int) -> None:
    read, other = scene.topic(2), scene.topic(2)
    subscription = b"\0\0\0\0\0\1" + len(read.name).to_bytes(2) + read.name.encode() + b"\xff" * 4
    a, _ = pair(scene, ProtocolType="consumer", Protocols=[{"Name": "range", "Metadata": subscription}])
    first = _places(read, {0: 0}) + _places(other, {0: 0, 2: 0}) + _places(MISSING, {0: 0})
    scene.see_call("unknown group", "OffsetDelete", version, GroupId=a.group, Topics=first)
    both = _places(read, {0: 5, 1: 6}) + _places(other, {0: 7, 1: 8})
    scene.call("OffsetCommit", **a.settle_alone().fields(Topics=both))
    scene.see_call("with a member", "OffsetDelete", version, GroupId=a.group, Topics=first)
    scene.call("LeaveGroup", **a.fields())
    scene.see_call("without", "OffsetDelete", version, GroupId=a.group, Topics=_places(read, {1: 0}))
    for topic in (read, other):
        scene.see_call(f"left in {topic.name}", "OffsetFetch", **_asking(a.group, topic, 0, 1))
