"""Members of a group that speak by raw requests, each on a connection of its own."""

from typing import Any

from harness.schema import Fields
from harness.waiting import until

from .scene import Scene


class RawMember:
    def __init__(self, scene: Scene, group: str, tag: bytes, instance: str | None = None, **joining: Any) -> None:
        """`tag` is what the others learn of it. `joining` changes its every JoinGroup, and may have `version`."""
        self._scene, self._connection, self._tag = scene, scene.connect(), tag
        self.group, self.instance, self.id, self.generation = group, instance, "", -1
        self._version = joining.pop("version", scene.newest("JoinGroup"))
        self._joining = joining
        self._protocol = {"ProtocolType": joining.get("ProtocolType", "test"), "ProtocolName": "first"}

    def fields(self, **changes: Any) -> Fields:
        """Each version of each request takes those that it knows."""
        return {
            "GroupId": self.group,
            "MemberId": self.id,
            "GroupInstanceId": self.instance,
            "GenerationId": self.generation,
            "GenerationIdOrMemberEpoch": self.generation,
            "Members": [{"MemberId": self.id, "GroupInstanceId": self.instance}],
            **self._protocol,
            **changes,
        }

    def join_fields(self, **changes: Any) -> Fields:
        protocols = [{"Name": "first", "Metadata": self._tag}, {"Name": "second", "Metadata": self._tag * 2}]
        usual = {"SessionTimeoutMs": 30000, "RebalanceTimeoutMs": 30000, "Protocols": protocols}
        return self.fields(**(usual | self._joining | changes))

    def begin_join(self, **changes: Any) -> None:
        if not self.id and not self.instance and self._version >= 4:
            answer = self._connection.call("JoinGroup", self._version, **self.join_fields(**changes))
            self._scene.see(f"{self._tag.decode()} gets an id in {self.group}", answer)
            self.id = answer["MemberId"]
        self._connection.send("JoinGroup", self._version, **self.join_fields(**changes))

    def end_join(self) -> Fields:
        answer = self._connection.receive()
        self.id, self.generation = answer["MemberId"], answer["GenerationId"]
        self._protocol["ProtocolName"] = answer["ProtocolName"]
        answer["Members"].sort(key=lambda member: member["Metadata"])
        return answer

    def join(self, **changes: Any) -> Fields:
        self.begin_join(**changes)
        return self.end_join()

    def begin_sync(self, *assigned: "RawMember", version: int | None = None) -> None:
        shares = [{"MemberId": member.id, "Assignment": b"share of " + member._tag} for member in assigned]
        version = self._scene.newest("SyncGroup") if version is None else version
        self._connection.send("SyncGroup", version, **self.fields(Assignments=shares))

    def end_sync(self) -> Fields:
        return self._connection.receive()

    def sync(self, *assigned: "RawMember") -> Fields:
        self.begin_sync(*assigned)
        return self.end_sync()

    def heartbeat(self) -> int:
        return int(self._scene.call("Heartbeat", **self.fields())["ErrorCode"])

    def await_rebalance(self) -> int:
        return until("a heartbeat fails", self.heartbeat)

    def settle_alone(self) -> "RawMember":
        assert self.join()["ErrorCode"] == self.sync(self)["ErrorCode"] == 0
        return self

    def admit(self, other: "RawMember") -> list[Fields]:
        """Both join, and this one leads. Nothing is assigned yet."""
        other.begin_join()
        self.await_rebalance()
        return [self.join(), other.end_join()]

    def settle_with(self, other: "RawMember") -> None:
        self.settle_alone().admit(other)
        assert self.sync(self, other)["ErrorCode"] == other.sync()["ErrorCode"] == 0


def pair(scene: Scene, **joining: Any) -> tuple[RawMember, RawMember]:
    """Two members of a new group, which have not joined yet."""
    group = scene.fresh_name()
    return RawMember(scene, group, b"A", **joining), RawMember(scene, group, b"B", **joining)
