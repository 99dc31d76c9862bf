"""Raw requests by which members join, stay in and leave groups."""

from harness.schema import Fields

from .members import RawMember, pair
from .scene import Scene, for_each, for_versions_of


@for_versions_of("FindCoordinator")
def find_coordinator(scene: Scene, version: int) -> None:
    scene.see_call("groups", "FindCoordinator", version, Key="g", CoordinatorKeys=["g", "h"])
    scene.see_call("empty name", "FindCoordinator", version, Key="", CoordinatorKeys=[""])


@for_versions_of("JoinGroup")
def join(scene: Scene, version: int) -> None:
    a, b = pair(scene, version=version)
    scene.see("alone", a.join())
    a.sync(a)
    scene.see("a second", a.admit(b))
    a.sync(a, b)
    b.sync()
    scene.see("a follower again, unchanged", [b.join(), a.heartbeat()])
    b.begin_join(Protocols=[{"Name": "second", "Metadata": b"changed"}])
    scene.see("a follower again, changed", [a.await_rebalance(), a.join(), b.end_join()])
    a.sync(a, b)
    a.begin_join()
    scene.see("the leader again", [b.await_rebalance(), b.join(), a.end_join()])


@for_versions_of("JoinGroup")
def join_refused(scene: Scene, version: int) -> None:
    a, b = pair(scene)
    a.settle_alone()
    cases: dict[str, Fields] = {
        "empty name": {"GroupId": ""},
        "session too short": {"SessionTimeoutMs": 10},
        "session too long": {"SessionTimeoutMs": 7_200_000},
        "unknown member": {"MemberId": "stranger"},
        "unknown member of no group": {"MemberId": "stranger", "GroupId": "none"},
        "other type": {"ProtocolType": "other"},
        "other protocol": {"Protocols": [{"Name": "third", "Metadata": b""}]},
        "no protocol": {"Protocols": [], "GroupId": scene.fresh_name()},
        "no type": {"ProtocolType": "", "GroupId": scene.fresh_name()},
    }
    for label, changes in cases.items():
        scene.see_call(label, "JoinGroup", version, **b.join_fields(**changes))
    scene.see("the member is undisturbed", a.heartbeat())


@for_versions_of("SyncGroup")
def sync(scene: Scene, version: int) -> None:
    a, b = pair(scene)
    a.settle_alone().admit(b)
    b.begin_sync(version=version)
    a.begin_sync(a, b, version=version)
    scene.see("follower first", [a.end_sync(), b.end_sync()])
    cases: dict[str, Fields] = {
        "again": {},
        "no protocol": {"ProtocolType": None, "ProtocolName": None},
        "other protocol": {"ProtocolName": "second"},
        "old generation": {"GenerationId": 1},
        "unknown member": {"MemberId": "stranger"},
        "unknown group": {"GroupId": "none"},
    }
    for label, changes in cases.items():
        scene.see_call(label, "SyncGroup", version, **b.fields(**changes))
    a.begin_join()
    b.await_rebalance()
    scene.see_call("in a rebalance", "SyncGroup", version, **b.fields())
    b.join()
    a.end_join()
    a.sync(a)
    scene.see_call("left out by the leader", "SyncGroup", version, **b.fields())


@for_versions_of("Heartbeat")
def heartbeat(scene: Scene, version: int) -> None:
    a, b = pair(scene)
    a.join()
    scene.see_call("before the assignment", "Heartbeat", version, **a.fields())
    a.sync(a)
    cases: dict[str, Fields] = {
        "stable": {},
        "other generation": {"GenerationId": 9},
        "unknown member": {"MemberId": "stranger"},
        "unknown group": {"GroupId": "none"},
        "empty name": {"GroupId": ""},
    }
    for label, changes in cases.items():
        scene.see_call(label, "Heartbeat", version, **a.fields(**changes))
    b.begin_join()
    a.await_rebalance()
    scene.see_call("in a rebalance", "Heartbeat", version, **a.fields())


@for_versions_of("LeaveGroup")
def leave(scene: Scene, version: int) -> None:
    a, b = pair(scene)
    a.settle_with(b)
    scene.see_call("unknown group", "LeaveGroup", version, **a.fields(GroupId="none"))
    scene.see_call("the leader", "LeaveGroup", version, **a.fields())
    scene.see_call("again", "LeaveGroup", version, **a.fields())
    scene.see("the other leads", [a.heartbeat(), b.heartbeat(), b.join(), b.sync(b)])
    scene.see_call("the last", "LeaveGroup", version, **b.fields())
    scene.see("a newcomer", RawMember(scene, a.group, b"C").join())


@for_versions_of("JoinGroup")
def static_members(scene: Scene, version: int) -> None:
    """Before version 5 the instance's id is not sent, and these are ordinary members."""
    group = scene.fresh_name()

    def member(tag: bytes) -> RawMember:
        return RawMember(scene, group, tag, tag.decode() if version >= 5 else None, version=version)

    a, b = member(b"A"), member(b"B")
    a.settle_with(b)
    if version >= 5:
        new_b, new_a = member(b"B"), member(b"A")
        scene.see("a follower comes back", [new_b.join(), new_b.sync(), a.heartbeat()])
        scene.see("its old self is fenced", [b.heartbeat(), b.sync(), b.join()])
        scene.see("the leader comes back", [new_a.join(), new_a.sync(), new_b.heartbeat(), a.heartbeat()])
        a = new_a
    leaving = [{"MemberId": "", "GroupInstanceId": name} for name in ("B", "nobody")]
    scene.see_call("removal by instance", "LeaveGroup", GroupId=group, Members=leaving)
    scene.see("afterward", a.heartbeat())


@for_each("session", "rebalance", "assignment")
def timeout(scene: Scene, kind: str) -> None:
    """B falls silent, does not join again, or does not ask for its share."""
    group = scene.fresh_name()
    short = {"RebalanceTimeoutMs": 30000 if kind == "session" else 3000}
    a = RawMember(scene, group, b"A", None, **short)
    b = RawMember(scene, group, b"B", None, SessionTimeoutMs=3000 if kind == "session" else 30000, **short)
    if kind == "assignment":
        a.settle_alone().admit(b)
        a.sync(a, b)
    else:
        a.settle_with(b)
    if kind != "rebalance":
        scene.see("A hears of it", a.await_rebalance())
    scene.see("A goes on alone", [a.join(), b.heartbeat()])


@for_versions_of("DescribeGroups")
def describe_groups(scene: Scene, version: int) -> None:
    a, b = pair(scene)

    def describe(label: str, group: str) -> None:
        answer = scene.call("DescribeGroups", version, Groups=[group])
        members = answer["Groups"][0]["Members"]
        members.sort(key=lambda member: member["MemberId"] != a.id)
        for member in members:
            member["ClientHost"] = member["ClientHost"].startswith("/127.")
        scene.see(label, answer)

    describe("unknown", a.group)
    a.join()
    describe("assigning", a.group)
    a.sync(a)
    describe("stable", a.group)
    b.begin_join()
    a.await_rebalance()
    describe("joining", a.group)
    scene.call("LeaveGroup", **a.fields())
    b.end_join()
    scene.call("LeaveGroup", **b.fields())
    describe("empty", a.group)


@for_versions_of("ListGroups")
def list_groups(scene: Scene, version: int) -> None:
    pair(scene)[0].settle_alone()
    pair(scene)[0].join()
    filters: dict[str, Fields] = {
        "all": {},
        "stable": {"StatesFilter": ["Stable"]},
        "in small letters": {"StatesFilter": ["completingrebalance"]},
        "classic": {"TypesFilter": ["classic"]},
        "of the new protocol": {"TypesFilter": ["consumer"]},
    }
    for label, wanted in filters.items():
        answer = scene.call("ListGroups", version, **wanted)
        ours = [group for group in answer["Groups"] if group["GroupId"].startswith(f"{scene.name}-")]
        scene.see(label, answer | {"Groups": ours})
