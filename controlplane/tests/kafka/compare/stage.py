"""Plays the scenarios against one broker."""

import re
import traceback
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from harness.connection import Connection
from harness.java import Jvm
from harness.schema import key_of
from harness.waiting import until

from . import admin, clients, fetching, groups, positions, producing, tools
from .scene import Scenario, Scene

MODULES = (admin, producing, fetching, groups, positions, clients, tools)
# Kafka lists the versions from 0 for the sake of old librdkafka, but serves none before this.
OLDEST = {"Produce": 3}
FAILURE = "failure"

Versions = dict[int, range]
Plays = dict[str, tuple[Scenario, Any]]
Seen = dict[str, dict[str, Any]]


def common_versions(addresses: Sequence[str]) -> Versions:
    offers = []
    for address in addresses:
        with Connection(address) as connection:
            offers.append({api["ApiKey"]: api for api in connection.call("ApiVersions", 0)["ApiKeys"]})
    return {
        key: range(max(o[key]["MinVersion"] for o in offers), min(o[key]["MaxVersion"] for o in offers) + 1)
        for key in offers[0]
        if all(key in offer for offer in offers)
    }


def plays(versions: Versions, word: str) -> Plays:
    """By names such as `fetching.fetch v11`."""
    found = {}
    for module in MODULES:
        for name, scenario in vars(module).items():
            if not isinstance(scenario, Scenario):
                continue
            cases = {" ".join(case) if isinstance(case, tuple) else str(case): case for case in scenario.cases}
            if scenario.api:
                offered = versions[key_of(scenario.api)]
                cases = {f"v{version}": version for version in offered if version >= OLDEST.get(scenario.api, 0)}
            for label, case in cases.items():
                found[f"{module.__name__.split('.')[-1]}.{name} {label}"] = (scenario, case)
    return {name: play for name, play in found.items() if re.search(word, name)}


def _await_coordinators(address: str) -> None:
    """Kafka sets them up on first use."""
    with Connection(address) as connection:
        until("groups are served", lambda: connection.call("FindCoordinator", 0, Key="g")["ErrorCode"] == 0)
        until("they are loaded", lambda: connection.call("OffsetFetch", 2, GroupId="g")["ErrorCode"] == 0)
        until("ids are given", lambda: connection.call("InitProducerId", 0, TransactionalId=None)["ErrorCode"] == 0)


def observe(address: str, jvm: Jvm, versions: Versions, chosen: Plays) -> Seen:
    def play(name: str) -> dict[str, Any]:
        scenario, case = chosen[name]
        scene = Scene(re.sub(r"\W+", "-", name, flags=re.ASCII), address, jvm, lambda api: versions[key_of(api)][-1])
        try:
            with scene:
                scenario.play(scene, case)
        except Exception:  # Whatever ends a scenario is reported, and the others go on.
            scene.seen[FAILURE] = traceback.format_exc(limit=-4)
        return scene.seen

    _await_coordinators(address)
    with ThreadPoolExecutor(3) as threads:
        return dict(zip(chosen, threads.map(play, chosen), strict=True))
